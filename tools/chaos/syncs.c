/* Preloaded into servers. It records when each tagged text is first written to a SQLite
 * write-ahead log, and when each sync of such a log begins and ends. syncs.py reads the records.
 *
 * The records go to a file that all servers map into memory, so they survive kill -9, and
 * RLIMIT_FSIZE does not affect them. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { TAG_DIGITS = 16, RECENT_TAGS = 1 << 20 };

struct record {
    char name[24]; /* The log's file name. It is empty in a record that was never finished. */
    uint64_t tag;  /* 0 for a sync. In the first record, it is the number of records. */
    double start, end;
};

static struct record *records;
static uint64_t capacity, recent[RECENT_TAGS];
static ssize_t (*real_pwrite)(int, const void *, size_t, off64_t);
static int (*real_fsync)(int), (*real_fdatasync)(int);

__attribute__((constructor)) static void begin(void) {
    real_pwrite = dlsym(RTLD_NEXT, "pwrite64");
    real_fsync = dlsym(RTLD_NEXT, "fsync");
    real_fdatasync = dlsym(RTLD_NEXT, "fdatasync");
    int fd = open(getenv("FAULTS_SYNC_RECORDS"), O_RDWR);
    off_t size = lseek(fd, 0, SEEK_END);
    records = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (records == MAP_FAILED) {
        perror("The file of sync records cannot be mapped");
        _exit(1);
    }
    capacity = size / sizeof *records;
    close(fd);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void record(int fd, uint64_t tag, double start) {
    double end = now();
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, sizeof path - 1);
    if (length < 4 || strcmp(path + length - 4, "-wal") != 0) return;
    uint64_t index = __atomic_add_fetch(&records->tag, 1, __ATOMIC_RELAXED);
    if (index >= capacity) return;
    records[index] = (struct record){.tag = tag, .start = start, .end = end};
    strncpy(records[index].name, strrchr(path, '/') + 1, sizeof records->name - 1);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset) {
    ssize_t written = real_pwrite(fd, data, size, offset);
    if (written <= 0) return written;
    const char *at = data, *end = at + written;
    struct stat file = {0};
    while ((at = memmem(at, end - at, "~tag", 4)) && end - (at += 4) >= TAG_DIGITS) {
        char digits[TAG_DIGITS + 1] = "";
        uint64_t tag = strtoull(memcpy(digits, at, TAG_DIGITS), NULL, 16);
        if (!file.st_ino) fstat(fd, &file);
        /* A page is written again for each change to any of its rows, so most tags are repeats. */
        uint64_t key = tag ^ file.st_ino ^ file.st_dev << 40;
        if (tag && recent[key % RECENT_TAGS] != key) {
            record(fd, tag, now());
            recent[key % RECENT_TAGS] = key;
        }
    }
    return written;
}

ssize_t pwrite(int fd, const void *data, size_t size, off_t offset) {
    return pwrite64(fd, data, size, offset);
}

static int observe(int (*sync)(int), int fd) {
    double start = now();
    int failed = sync(fd);
    if (!failed) record(fd, 0, start);
    return failed;
}

int fsync(int fd) { return observe(real_fsync, fd); }

int fdatasync(int fd) { return observe(real_fdatasync, fd); }
