#include "system/board.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "system/pool.h"

enum {
    SLOTS = 509,
    LINGER_NS = 20 * 1000 * 1000
}; /* a process that has just contracted is likely still busy */

static _Atomic int64_t *busy_until;
static int mine;

static void take_slot(void) { mine = getpid() % SLOTS; }

/* The runner has set the variable by the time that anything loads us. */
static void open_board(void) {
    const char *folder = getenv("STC_RUN_FOLDER");
    char path[4096];
    if (!folder || snprintf(path, sizeof path, "%s/board", folder) >= (int)sizeof path) return;
    int file = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (file < 0) return;
    size_t bytes = SLOTS * sizeof *busy_until;
    bool whole = lseek(file, 0, SEEK_END) >= (off_t)bytes;
    void *page = whole ? mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) : MAP_FAILED;
    close(file);
    if (page == MAP_FAILED) return;
    take_slot(), pthread_atfork(NULL, NULL, take_slot);
    busy_until = page;
}

static bool has_board(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, open_board);
    return busy_until;
}

void stc_announce_work(double seconds) {
    if (has_board())
        busy_until[mine] = stc_now_ns() + LINGER_NS + (int64_t)((seconds < 60 ? seconds : 60) * 2e9);
}

int stc_other_busy_processes(void) {
    if (!has_board()) return 0;
    int64_t now = stc_now_ns();
    int others = 0;
    for (int slot = 0; slot < SLOTS; slot++)
        others += slot != mine && atomic_load_explicit(&busy_until[slot], memory_order_relaxed) > now;
    return others;
}
