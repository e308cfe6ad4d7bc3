// A library for LD_PRELOAD that holds up a process's writes to files, as a hung disk does.
// hung_disk.rs builds it, and shares the file that HUNG_DISK_SWITCH names with it.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

struct shared {
    char is_hung;
    char has_held_a_call;
};

// The file is mapped, so that writes to sockets cost nothing more while the disk works.
static volatile struct shared *shared;

__attribute__((constructor)) static void map_switch(void) {
    const char *path = getenv("HUNG_DISK_SWITCH");
    int file = path ? open(path, O_RDWR) : -1;
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) {
        abort();
    }
    close(file);
}

// Standard output and standard error are exempt, since a service's log goes to a socket.
static void wait_for_disk(int file) {
    struct stat status;
    if (!shared || !shared->is_hung || file <= STDERR_FILENO || fstat(file, &status) != 0) {
        return;
    }
    while (shared->is_hung && (S_ISREG(status.st_mode) || S_ISDIR(status.st_mode))) {
        shared->has_held_a_call = 1;
        usleep(5000);
    }
}

int fsync(int file) {
    wait_for_disk(file);
    return (int)syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    wait_for_disk(file);
    return (int)syscall(SYS_fdatasync, file);
}

ssize_t write(int file, const void *bytes, size_t length) {
    wait_for_disk(file);
    return syscall(SYS_write, file, bytes, length);
}

ssize_t writev(int file, const struct iovec *parts, int count) {
    wait_for_disk(file);
    return syscall(SYS_writev, file, parts, count);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
    wait_for_disk(file);
    return syscall(SYS_pwrite64, file, bytes, length, offset);
}
