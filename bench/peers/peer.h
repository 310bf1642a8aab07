/* What the programs that time DPDK's libraries share. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "cannot %s\n", what);
        exit(1);
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

/* Reads at most `most` records of `size` bytes, and returns their number. */
static size_t load_records(const char *path, void *records, size_t size, size_t most) {
    FILE *file = fopen(path, "rb");
    require(file != NULL, "read the inputs");
    size_t count = fread(records, size, most, file);
    fclose(file);
    return count;
}

static void report(double rate, uint64_t digest) {
    printf("{\"lookups_per_second\": %f, \"digest\": %" PRIu64 "}\n", rate, digest);
}
