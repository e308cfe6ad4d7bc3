//! `mcx-router ctl` against the real router.

#[path = "ctl/files.rs"]
mod files;
pub mod support;

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{Command, Output};

use serde_json::{Value, json};
use support::{BINARY, BackEnd, Launch, Process, Router, Socket, TOKEN, run, wait_until};
use tempfile::TempDir;

const FLEET: &str = include_str!("../examples/fleet.toml");
const MEMBERS: &str = include_str!("../examples/members.csv");
const SQUARE: &str = r#"{"type": "Feature", "properties": {},
    "geometry": {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]]]}}"#;

/// A router that holds the example fleet, and a directory to work in.
struct Ctl {
    router: Router,
    directory: TempDir,
}

impl Ctl {
    fn new() -> Self {
        Self::of(Router::start(BackEnd::Auto))
    }

    fn of(router: Router) -> Self {
        let ctl = Self { router, directory: TempDir::new().unwrap() };
        ctl.write("fleet.toml", FLEET);
        ctl.ok("apply fleet.toml");
        ctl
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.directory.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.directory).env("XDG_STATE_HOME", self.directory.path());
        command.env("MCX_API", self.router.api.url()).env("MCX_TOKEN", TOKEN);
        command.arg("ctl").args(line.split(' '));
        command
    }

    /// Runs a command that must succeed. Returns its output, with one space between columns.
    #[track_caller]
    fn ok(&self, line: &str) -> String {
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
        run(&mut self.command(line)).lines().map(words).collect()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&run(self.command(line).arg("--json"))).unwrap()
    }

    #[track_caller]
    fn refused(&self, line: &str, cause: &str) {
        let Output { status, stderr, .. } = self.command(line).output().unwrap();
        let output = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(1) && output.contains(cause), "{line}: {status}: {output}");
    }

    /// Runs a script whose lines are `command => part of its output`. `=> ! cause` expects a
    /// refusal. `=> $` saves the `id` in the answer, which later commands then use as `$`.
    fn run_script(&self, script: &str) {
        let mut id = String::new();
        for line in script.trim().lines() {
            let (command, wanted) = line.trim().split_once(" => ").unwrap_or((line.trim(), ""));
            let command = command.replace('$', &id);
            if wanted == "$" {
                let answer = self.json(&command);
                id = answer.get("negotiation").unwrap_or(&answer)["id"].as_str().unwrap().into();
            } else if let Some(cause) = wanted.strip_prefix("! ") {
                self.refused(&command, cause);
            } else {
                let output = self.ok(&command);
                assert!(output.contains(wanted), "{command}: no {wanted:?} in\n{output}");
            }
        }
    }
}

#[test]
fn sip_passwords_are_set_singly_and_in_bulk_and_are_shown_only_when_generated() {
    let ctl = Ctl::new();
    ctl.write("password", "correct horse\r\n");
    let input = File::open(ctl.directory.path().join("password")).unwrap();
    let set = ctl.command("sip-passwords set alice").stdin(input).output().unwrap();
    assert!(set.status.success() && set.stdout.is_empty() && set.stderr.is_empty(), "{set:?}");
    ctl.write("radios.csv", "Name;User ID;Password\nAlice;alice;correct horse\nBob;bob;\n");
    ctl.run_script(
        "sip-passwords import radios.csv => ! row 3: bob has no password
        sip-passwords import radios.csv --generate --dry-run
        sip-passwords remove bob => ! has no SIP password
        sip-passwords set nobody --generate => ! there is no user
        --as bob sip-passwords set alice --generate => ! only sip:alice
        --as bob sip-passwords set bob --generate => USER PASSWORD
        users set alice --sip-identity 4711
        users show alice => sip_identity 4711
        groups set fire-north --call-type chat
        groups show fire-north => call_type chat
        registrations list => USER CLIENT CONTACT AUTHORISED EXPIRES
        registrations remove alice",
    );
    let generated = ctl.json("sip-passwords import radios.csv --generate");
    let [bob] = &generated["items"].as_array().unwrap()[..] else { panic!("{generated}") };
    assert_eq!((&bob["user"], bob["password"].as_str().unwrap().len()), (&json!("bob"), 24));
    ctl.ok("sip-passwords remove bob");

    for password in [json!(""), json!("x".repeat(257)), json!(123_456)] {
        let body = json!({"password": password});
        let refusal =
            ctl.router.api.call("PUT", "/v1/users/alice/sip-password", Some(body.to_string()));
        refusal.assert_problem(422);
        let problem = refusal.json().to_string();
        assert!(problem.contains("1 to 256 bytes") && !problem.contains("123456"), "{problem}");
    }
    wait_until("the audit log has the change", || ctl.ok("audit").contains("remove-sip-password"));
    assert!(!(ctl.ok("audit") + &ctl.ok("export") + &ctl.ok("users show alice")).contains("horse"));
}

#[test]
fn every_procedure_has_a_subcommand() {
    let ctl = Ctl::new();
    ctl.write("square.geojson", SQUARE);
    let sockets = [Socket::on("127.0.0.1"), Socket::on("127.0.0.1")];
    let [here, there] = sockets.each_ref().map(Socket::address);
    ctl.run_script(&format!(
        "users list => bob County Fire 2 fire-north
        groups list => major-incident yes ptt - 100
        members list fire-north => dispatch 200 no dispatcher
        credentials issue alice => $
        credentials list alice => alice 20
        credentials revoke alice $
        affiliations add fire-north alice --service ptt => fire-north alice ptt
        affiliations show fire-north alice => fire-north alice ptt
        affiliations remove fire-north alice
        affiliations change bob --affiliate fire-north,major-incident => ! refused for 1 of
        affiliations of bob => fire-north bob ptt
        --as dispatch affiliations change carol --affiliate fire-south --mode negotiated => $
        negotiations list => carol dispatch fire-south
        --as carol negotiations reject $
        --as dispatch affiliations change carol --affiliate fire-south --mode negotiated => $
        --as carol negotiations accept $ => fire-south yes
        affiliations list fire-south => fire-south carol ptt
        location set alice --latitude 50.5 --longitude -1.25
        location show alice => 50.5 -1.25
        alert-areas set quarry --area square.geojson --groups fire-north
        alert-areas list => quarry Polygon fire-north
        alert-areas show quarry => area Polygon
        alert-areas remove quarry
        --as alice alerts raise => alice fire-north County Fire 50.5 -1.25
        alerts acknowledge alice --user dispatch
        alerts show alice => acknowledged_by dispatch
        alerts list => alice fire-north
        --as bob alerts cancel alice => ! (not-permitted)
        alerts cancel alice
        location remove alice
        conditions set fire-north emergency --user alice
        conditions list fire-north => fire-north emergency alice
        conditions cancel fire-north emergency
        legs add fire-north --user alice --media {here} => $
        legs move $ --media {there}
        legs list fire-north => {there}
        regroups form --id storm --template major-incident --groups fire-north --groups fire-south
        regroups list => storm major-incident fire-north,fire-south
        regroups show storm => template major-incident
        legs show $ => merged_into storm
        legs of alice => alice fire-north
        calls list => storm - ptt 1
        stats => legs 1
        regroups cancel storm
        legs remove $
        aliases set incident-commander --max-users 1 => alice,carol 1
        aliases activate incident-commander alice
        --as dispatch private-calls start --alias incident-commander --answer manual => $
        --as alice private-calls accept $ => answered
        private-calls join $ --user alice --media {here} => {here}
        private-calls show $ => callee alice
        private-calls end $
        private-calls start --caller bob --callee carol --answer manual --floor-control=no => $
        private-calls list => bob carol - no normal ringing
        --as carol private-calls reject $
        private-calls show $ => ! error:
        aliases list => incident-commander alice,carol 1 alice
        aliases deactivate incident-commander alice
        aliases show incident-commander => active -
        aliases remove incident-commander
        bearers set 000001001f01 --address 239.1.2.3 --port 5000 --mb2u {there} --fec {{source=8}}
        bearers set 000001001f01 --service-areas 1,2 --set fec.repair=auto
        bearers show 000001001f01 => fec.source 8
        bearers announcement 000001001f01 => service_areas 1,2
        coverage set alice --service-areas 2
        coverage show alice => 2
        mappings pin 000001001f01 fire-north --media-port 5010
        mappings list 000001001f01 => fire-north 5010 5011 5012 yes
        listeners report 000001001f01 alice --status listening --loss 0.25
        listeners list 000001001f01 => alice listening 0.25
        listeners remove 000001001f01 alice
        mappings unpin 000001001f01 fire-north
        bearers remove 000001001f01
        members remove fire-south bob
        members show fire-south bob => ! error:
        groups remove major-incident
        users remove carol
        users show carol => ! sip:carol@example.org
        system => example.org 127.0.0.1:"
    ));
}

#[test]
fn a_leg_takes_its_offer_and_its_key_from_files() {
    let ctl = Ctl::new();
    let sockets = [Socket::on("127.0.0.1"), Socket::on("127.0.0.1")];
    let [media, floor] = sockets.each_ref().map(|socket| socket.address().port());
    let speech = format!("m=audio {media} RTP/AVP 96\na=rtpmap:96 AMR-WB/16000");
    let offer = format!("v=0\nc=IN IP4 127.0.0.1\n{speech}\nm=application {floor} udp MCPTT\n");
    ctl.write("offer.sdp", format!("\u{feff}{offer}"));
    let key = "a1".repeat(16);
    let salt = "5a".repeat(12);
    ctl.write("key.toml", format!("key = '{key}'\r\nsalt = '{salt}'\r\nmki = '2000beef'\r\n"));

    let leg = ctl.json("legs add fire-north --user alice --sdp offer.sdp --key key.toml");
    assert!(leg["sdp"].as_str().unwrap().contains(" udp MCPTT\r\n"), "{leg}");
    let (idle, _) = sockets[1].receive_any();
    assert!(idle.ends_with(&[0x20, 0x00, 0xbe, 0xef]), "no MKI in {idle:x?}");
}

#[test]
fn changing_one_field_keeps_the_others() {
    let ctl = Ctl::new();
    let mut wanted = ctl.json("export");
    ctl.run_script(
        "users set bob --max-priority 7 --max-affiliations= --set presentation.groups.zulu=1
        users set bob --set presentation.groups.sip:zulu@example.org=2
        groups set fire-north --enabled=no --max-queue 3 --set floor.grace_ms=50
        members set fire-north dispatch --receive-only
        groups set fire-north --set flor.grace_ms=1 => ! nearest known key is `floor`",
    );
    let bob = &mut wanted["users"]["sip:bob@example.org"];
    bob["max_priority"] = json!(7);
    bob["presentation"]["groups"] = json!({"sip:zulu@example.org": 2});
    bob.as_object_mut().unwrap().remove("max_affiliations");
    let group = &mut wanted["groups"]["sip:fire-north@example.org"];
    group["enabled"] = json!(false);
    group["floor"]["max_queue"] = json!(3);
    group["floor"]["grace_ms"] = json!(50);
    group["members"][2]["receive_only"] = json!(true);
    assert_eq!(ctl.json("export"), wanted);
}

#[test]
fn an_export_is_tidy_and_applies_back_with_no_change() {
    let ctl = Ctl::new();
    ctl.run_script(
        "users set jü.rgen@other.example --organisation \"a\\b\"\u{202e}sip:x@example.org
        users set tel:+4412 --set presentation.groups.fire-north=0
        groups set all --subordinates fire-north --level 1 --alias sip:all@example.org
        groups set quiet --level 0
        export fleet.toml",
    );
    let text = ctl.read("fleet.toml");
    assert!(text.contains("[groups.major-incident]\npriority = 100\n\n"), "{text}");
    assert!(text.contains("  \"bob\",\n  { user = \"dispatch\", participant_type"), "{text}");
    assert_eq!(ctl.json("apply fleet.toml --prune"), json!({"items": []}));
    for line in ["users list", "users list --json"] {
        assert!(ctl.ok(line).contains("\\u202esip:x@example.org"));
    }
}

#[test]
fn apply_changes_all_or_nothing_and_says_what() {
    let ctl = Ctl::new();
    let before = ctl.json("export");
    for (text, cause) in [
        ("[users]\nzoe = {}\n[groups.a]\nmembers = ['nobody']", "sip:nobody@example.org"),
        (
            "[groups.a]\nmembers = [\n'bob',\n{ user = 'alice', priorty = 1 }]",
            "line 4: unknown key `priorty`; the nearest known key is `priority`",
        ),
        ("[groups.a]\nmembers = [\n'a b']", "line 3"),
        ("", "names nothing"),
    ] {
        ctl.write("bad.toml", text);
        ctl.refused("apply bad.toml --prune", cause);
    }
    ctl.write("new.toml", FLEET.replace("priority = 100", "[groups.new]").replace("fuel-", ""));
    let planned = ctl.ok("apply new.toml --prune --dry-run");
    let changes = "update group major-incident priority\ncreate group new -\n\
        create alert-area depot -\nremove alert-area fuel-depot -\n";
    assert_eq!(planned, format!("STEP KIND ID FIELDS\n{changes}"));
    assert_eq!(ctl.json("export"), before);
    assert_eq!(ctl.ok("apply new.toml --prune"), planned);
    assert_eq!(ctl.ok("apply new.toml --prune"), "");
}

#[test]
fn import_merges_a_sheet_however_it_was_saved() {
    let ctl = Ctl::new();
    ctl.write("clean.csv", MEMBERS);
    ctl.run_script(
        "import clean.csv --dry-run => create user dana
        users show dana => ! error
        import clean.csv => update group fire-north members
        users list => alice County Fire - fire-north
        users list => dana Ambulance, East 4
        members list fire-north => dana 0 yes - - yes
        members list fire-north => dispatch 200 no dispatcher
        groups show fire-north => floor.stop_talking_ms 60000",
    );
    let saved = "Roster;;\r\n\r\n GROUP ;Phone;user_id;Receive-Only;PRIORITY;Organization;\r\n\
        ;;;\r\n\
        medics;1; jürgen ;FALSE;5,0;Rettungsdienst Süd;\r\nfire-north;2;sip:dana@example.org;1\r\n";
    let utf16 = format!("\u{feff}{}", saved.replace(';', "\t"));
    let forms: [Vec<u8>; 3] = [
        format!("sep=;\r\n{saved}").into(),
        saved.chars().map(|c| c as u8).collect(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for form in forms {
        ctl.ok("members set medics jürgen --priority 9");
        ctl.write("saved.csv", form);
        let changes = ctl.ok("import saved.csv --ignore phone");
        assert_eq!(changes, "STEP KIND ID FIELDS\nupdate group medics members\n");
        assert_eq!(ctl.ok("import clean.csv"), "");
    }
}

#[test]
fn import_names_the_row_and_column_and_changes_nothing() {
    let ctl = Ctl::new();
    ctl.ok("groups set fire-south --max-members 3");
    let before = ctl.json("export");
    for (text, cause) in [
        ("user,group,priority\nzoe,a,1\n\nyan,a,256", "row 4, column `priority`"),
        ("user,max affiliations\nzoe,1.000", "row 2, column `max affiliations`"),
        (
            "user,grup\nzoe,a",
            "row 1, column `grup`: unknown column; the nearest known one is `group`",
        ),
        ("user,group\nzoe,Fire North", "row 2, column `group`"),
        ("user,group\n,a", "row 2, column `user`: it is empty"),
        ("user,group\nzoe,a,b", "row 2, column 3"),
        ("user,priority\nzoe,1", "the row has no group"),
        ("user,organisation\nzoe,A\nzoe,B", "contradicts \"A\" in row 2"),
        ("user,organisation\nzoe,\"A\nyan,B", "row 2: a quotation mark is never closed"),
        ("user,organisation\nzoe,\u{1b}[2J", "control character"),
        ("user\n2.34E+14", "format the column as text"),
        ("user\nzoe\nZOE", "row 3, column `user`: ZOE looks like zoe"),
        ("zoe,a", "`user` column"),
        ("user,group\nzoe,fire-south", "at most 3 members"),
    ] {
        ctl.write("bad.csv", text);
        ctl.refused("import bad.csv", cause);
    }
    assert_eq!(ctl.json("export"), before);
}

#[test]
fn a_list_has_every_page_and_a_closed_pipe_is_no_error() {
    let ctl = Ctl::new();
    let users: String = (0..2100).map(|n| format!("\nu{n}")).collect();
    ctl.write("many.csv", format!("user{users}"));
    ctl.ok("import many.csv");
    assert_eq!(ctl.json("users list")["items"].as_array().unwrap().len(), 2104);
    for line in ["users list", "users list --json", "export"] {
        let (_, closed) = std::io::pipe().unwrap();
        let output = ctl.command(line).stdout(closed).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]), "{line}");
    }
}

#[test]
fn the_token_is_found_in_a_file_the_settings_or_the_state_directory() {
    let ctl = Ctl::new();
    let listen = ctl.router.api.url().trim_start_matches("http://");
    let bare = || ctl.command("stats").env_remove("MCX_TOKEN").output().unwrap();
    assert!(String::from_utf8(bare().stderr).unwrap().contains("no token found"));
    fs::create_dir(ctl.directory.path().join("mcx-router")).unwrap();
    ctl.write("mcx-router/token", format!("{TOKEN}\n"));
    assert!(bare().status.success());
    ctl.write("router.toml", format!("state_dir = 'mcx-router'\napi.listen = '{listen}'"));
    for line in ["stats --config router.toml", "stats --token-file mcx-router/token"] {
        assert!(run(ctl.command(line).env("MCX_TOKEN", "wrong")).contains("packets.sent"));
    }
    ctl.refused("stats --token wrong", "(unauthenticated)");
}

#[test]
fn events_resume_from_a_cursor_and_tell_of_a_restart() {
    let address = TcpListener::bind("127.0.0.83:0").unwrap().local_addr().unwrap().to_string();
    let launch = || Launch::new(BackEnd::Auto).set("api.listen", &*address).start();
    let mut ctl = Ctl::of(launch());
    ctl.ok("alerts raise --user alice");
    let first = File::create(ctl.directory.path().join("first")).unwrap();
    let mut once =
        Process::spawn(ctl.command("events --count 1 --type alert --json").stdout(first));
    assert!(once.wait().success());
    let first: Value = serde_json::from_str(&ctl.read("first")).unwrap();
    ctl.ok("users remove bob");
    let line = format!("events --type user-removed --after {}", first["cursor"].as_str().unwrap());
    let log = File::create(ctl.directory.path().join("log")).unwrap();
    let _follower = Process::spawn(ctl.command(&line).stdout(log));
    wait_until("the missed event is shown", || ctl.read("log").contains("user=bob"));

    drop(ctl.router);
    ctl.router = launch();
    wait_until("the gap is shown", || ctl.read("log").contains("lagged"));
    ctl.run_script("users set zoe\nusers remove zoe");
    wait_until("a new event is shown", || ctl.read("log").contains("user=zoe"));
    assert_eq!(ctl.read("log").lines().count(), 3);
}
