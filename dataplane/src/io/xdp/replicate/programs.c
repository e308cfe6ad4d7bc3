// The kernel's side of `xdp_mode = "replicate"`. mod.rs explains how a batch is sent.
//
// The compiled programs are checked in as programs.o, so that building the router needs no clang.
// After a change here, run the script `compile` beside this file. It includes no header, so that
// its output depends on nothing but this file and the compiler.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))

// These numbers and layouts are fixed by the kernel's <linux/bpf.h>.
enum { XDP_DROP = 1, XDP_PASS = 2 };
enum { MAP_ARRAY = 2, MAP_PERCPU_ARRAY = 6, MAP_DEVMAP = 14 };
enum { MAP_MMAPABLE = 1 << 10, REDIRECT_BROADCAST = 1 << 3 };

struct xdp_md {
    u32 data;
    u32 data_end;
};

struct map {
    u32 type;
    u32 key_size;
    u32 value_size;
    u32 max_entries;
    u32 flags;
};

// NOLINTBEGIN(performance-no-int-to-ptr): a program calls a helper of the kernel by its number.
static void *(*const map_lookup)(void *map, const u32 *key) = (void *)1;
static long (*const redirect_map)(void *map, u64 key, u64 flags) = (void *)51;
static long (*const adjust_tail)(struct xdp_md *frame, int delta) = (void *)65;
static long (*const store_bytes)(struct xdp_md *frame, u32 offset, void *from,
                                 u32 len) = (void *)190;

// Returns the start of the frame that the worker wrote, or 0 if it is shorter than `len`.
static void *frame_start(const struct xdp_md *frame, u32 len) {
    u8 *start = (u8 *)(long)frame->data;
    return start + len <= (const u8 *)(long)frame->data_end ? start : 0;
}
// NOLINTEND(performance-no-int-to-ptr)

// These constants and the next three structures must match those in batch.rs.
enum { MAX_FRAMES = 64, MAX_FRAME_LEN = 2048, RECORD_ALIGNMENT = 8 };
enum { IPV4_HEADERS_LEN = 42, IPV6_HEADERS_LEN = 62 };

// The start of the frame that a worker writes to the tap device.
struct trigger {
    u32 worker;
    u32 frames;
};

// One frame of a batch. Only its first `stored_len` octets are here, and the rest are the
// trigger's. The next record starts at the first aligned offset after them.
struct record {
    u16 len;
    u16 stored_len;
    u16 headers_len;
    u16 padding;
    u8 frame[MAX_FRAME_LEN];
};

struct batch {
    // How many clones have reached the outgoing interface's program.
    u32 cloned;
    // The offset in `records` of the frame that the next clone becomes.
    u32 next;
    // How many frames the driver has taken.
    u32 sent;
    // The driver's latest error as a negative errno, or 0.
    int error;
    // Set once a frame was not taken. No later one is then offered, which keeps them in order.
    u32 has_stopped;
    u32 padding;
    u8 records[MAX_FRAMES * sizeof(struct record)];
};

// Each worker maps its own entry into memory. The loader sets the number of entries.
struct map batches SECTION("maps") = {MAP_ARRAY, sizeof(u32), sizeof(struct batch), 1,
                                      MAP_MMAPABLE};

// The number of the worker, plus one, whose frames this CPU is about to give to the driver.
struct map senders SECTION("maps") = {MAP_PERCPU_ARRAY, sizeof(u32), sizeof(u32), 1, 0};

// A broadcast makes as many clones as its map has entries, so there is a map for each number of
// clones. A program may use only 64 maps, so a large odd batch gets one clone too many.
// clang-format off
#define FOR_EACH_SIZE(apply)                                                                       \
    apply(1) apply(2) apply(3) apply(4) apply(5) apply(6) apply(7) apply(8) apply(9) apply(10)     \
    apply(11) apply(12) apply(13) apply(14) apply(15) apply(16) apply(17) apply(18) apply(19)      \
    apply(20) apply(21) apply(22) apply(23) apply(24) apply(25) apply(26) apply(27) apply(28)      \
    apply(29) apply(30) apply(31) apply(32) apply(34) apply(36) apply(38) apply(40) apply(42)      \
    apply(44) apply(46) apply(48) apply(50) apply(52) apply(54) apply(56) apply(58) apply(60)      \
    apply(62) apply(64)
// clang-format on

#define DEFINE_MAP(size)                                                                           \
    struct map clones_##size SECTION("maps") = {MAP_DEVMAP, sizeof(u32), 2 * sizeof(u32), size, 0};
FOR_EACH_SIZE(DEFINE_MAP)

// Runs on the tap device, and has the kernel clone the worker's frame.
SECTION("xdp") int mcx_clone(struct xdp_md *frame) {
    const struct trigger *trigger = frame_start(frame, sizeof(*trigger));
    if (!trigger) {
        return XDP_DROP;
    }
    const u32 frames = trigger->frames;
#define BROADCAST_IF_IT_FITS(size)                                                                 \
    if (frames <= (size)) {                                                                        \
        return (int)redirect_map(&clones_##size, 0, REDIRECT_BROADCAST);                           \
    }
    FOR_EACH_SIZE(BROADCAST_IF_IT_FITS)
    return XDP_DROP;
}

// Overwrites the start of a clone. Headers alone are the usual case, and a few stores write them
// faster than the kernel's helper does.
static inline int overwrite(struct xdp_md *frame, struct record *record, u32 len) {
    u64 *words = frame_start(frame, IPV6_HEADERS_LEN);
    const u64 *from = (const u64 *)record->frame;
    if (words && len == IPV4_HEADERS_LEN) {
        __builtin_memcpy(words, from, IPV4_HEADERS_LEN);
        return 0;
    }
    if (words && len == IPV6_HEADERS_LEN) {
        __builtin_memcpy(words, from, IPV6_HEADERS_LEN);
        return 0;
    }
    return (int)store_bytes(frame, 0, record->frame, len);
}

// Turns a clone into the batch's next frame. Returns 0, or -1 if it cannot.
static inline int fill(struct xdp_md *frame, struct batch *batch) {
    const u32 offset = batch->next;
    if (offset > sizeof(batch->records) - sizeof(struct record)) {
        return -1;
    }
    struct record *record = (struct record *)&batch->records[offset & -RECORD_ALIGNMENT];
    const u32 stored_len = record->stored_len;
    if (stored_len < 1 || stored_len > MAX_FRAME_LEN) {
        return -1;
    }
    const u32 record_len = __builtin_offsetof(struct record, frame) + stored_len;
    batch->next = offset + ((record_len + RECORD_ALIGNMENT - 1) & -RECORD_ALIGNMENT);

    // The clone is as long as the batch's longest frame.
    const int excess = (int)(frame->data_end - frame->data - record->len);
    if (overwrite(frame, record, stored_len) != 0) {
        return -1;
    }
    if (excess != 0 && adjust_tail(frame, -excess) != 0) {
        return -1;
    }
    return 0;
}

// Runs for each clone on its way to the outgoing interface.
SECTION("xdp/devmap") int mcx_fill(struct xdp_md *frame) {
    const struct trigger *trigger = frame_start(frame, sizeof(*trigger));
    if (!trigger) {
        return XDP_DROP;
    }
    const u32 worker = trigger->worker;
    const u32 frames = trigger->frames;
    const u32 only_entry = 0;
    struct batch *batch = map_lookup(&batches, &worker);
    u32 *sender = map_lookup(&senders, &only_entry);
    if (!batch || !sender) {
        return XDP_DROP;
    }
    *sender = worker + 1;

    if (batch->cloned++ >= frames || batch->has_stopped || fill(frame, batch) != 0) {
        batch->has_stopped = 1;
        return XDP_DROP;
    }
    return XDP_PASS;
}

// The arguments of the tracepoint `xdp_devmap_xmit`.
struct transmission {
    u64 from_device;
    u64 to_device;
    u64 sent;
    u64 dropped;
    u64 error;
};

// Runs after a driver has been given redirected frames, which is the only place where the kernel
// says how many it took. It follows `mcx_fill` on the same CPU with nothing in between, and it
// ignores the frames of other programs.
SECTION("raw_tracepoint/xdp_devmap_xmit") int mcx_count(const struct transmission *transmission) {
    const u32 only_entry = 0;
    u32 *sender = map_lookup(&senders, &only_entry);
    if (!sender || *sender == 0) {
        return 0;
    }
    const u32 worker = *sender - 1;
    *sender = 0;
    struct batch *batch = map_lookup(&batches, &worker);
    if (!batch) {
        return 0;
    }
    batch->sent += (u32)transmission->sent;
    if ((int)transmission->dropped != 0) {
        batch->has_stopped = 1;
    }
    if ((int)transmission->error != 0) {
        batch->error = (int)transmission->error;
    }
    return 0;
}

char program_license[] SECTION("license") = "MIT OR Apache-2.0";
