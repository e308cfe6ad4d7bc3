// The benchmark's XDP programs: a receiver, and the kernel's side of the bare replication loop.
// programs.rs compiles them when the benchmark starts.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#define SECTION(name) __attribute__((section(name), used))

enum { SLICE = 64, COUNTED_PORT = 20000 };

struct map {
    __u32 type;
    __u32 key_size;
    __u32 value_size;
    __u32 max_entries;
    __u32 flags;
};

struct __attribute__((packed, aligned(2))) headers {
    struct ethhdr ethernet;
    struct iphdr ip;
    struct udphdr udp;
};

// NOLINTBEGIN(performance-no-int-to-ptr): a program calls a helper of the kernel by its number.
static void *(*const lookup)(void *, const __u32 *) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect)(void *, __u64, __u64) = (void *)BPF_FUNC_redirect_map;

static struct headers *headers_of(const struct xdp_md *frame) {
    struct headers *headers = (struct headers *)(long)frame->data;
    return (void *)(headers + 1) <= (void *)(long)frame->data_end ? headers : 0;
}
// NOLINTEND(performance-no-int-to-ptr)

struct map counted SECTION("maps") = {BPF_MAP_TYPE_ARRAY, 4, 8, 1, 0};

// Counts and discards the packets of the listeners that are not real sockets.
SECTION("xdp") int receive(struct xdp_md *frame) {
    const struct headers *headers = headers_of(frame);
    const __u32 only_entry = 0;
    __u64 *count = lookup(&counted, &only_entry);
    if (!headers || !count || headers->ethernet.h_proto != __builtin_bswap16(ETH_P_IP) ||
        headers->ip.protocol != IPPROTO_UDP ||
        headers->udp.dest != __builtin_bswap16(COUNTED_PORT)) {
        return XDP_PASS;
    }
    __sync_fetch_and_add(count, 1);
    return XDP_DROP;
}

// These two structures must match those in bare/replicate.rs.
struct destination {
    __u32 address;
    __u16 port;
    __u16 ip_checksum;
};

struct slice {
    __u32 is_full;
    __u32 next;
    struct destination destinations[SLICE];
};

struct map slice SECTION("maps") = {BPF_MAP_TYPE_ARRAY, 4, sizeof(struct slice), 1, BPF_F_MMAPABLE};
// A group is sent in full slices and one last slice, whose size the loader sets.
struct map full_slice SECTION("maps") = {BPF_MAP_TYPE_DEVMAP, 4, 8, SLICE, 0};
struct map last_slice SECTION("maps") = {BPF_MAP_TYPE_DEVMAP, 4, 8, 1, 0};

SECTION("xdp") int broadcast(void) {
    const __u32 only_entry = 0;
    const struct slice *current = lookup(&slice, &only_entry);
    if (current && current->is_full) {
        return (int)redirect(&full_slice, 0, BPF_F_BROADCAST);
    }
    return (int)redirect(&last_slice, 0, BPF_F_BROADCAST);
}

SECTION("xdp/devmap") int address(struct xdp_md *frame) {
    struct headers *headers = headers_of(frame);
    const __u32 only_entry = 0;
    struct slice *current = lookup(&slice, &only_entry);
    if (!headers || !current) {
        return XDP_DROP;
    }
    const struct destination *to = &current->destinations[current->next++ % SLICE];
    headers->ip.daddr = to->address;
    headers->ip.check = to->ip_checksum;
    headers->udp.dest = to->port;
    return XDP_PASS;
}

char program_license[] SECTION("license") = "MIT OR Apache-2.0";
