/* Preloaded into a rank, this prints its processor seconds outside MPI's blocking calls, and the
   count of those calls. The largest such time is a floor on what real cores would take with a
   perfect network, so few cores can tell how many would scale. */
#include <mpi.h>
#include <stdio.h>
#include <sys/resource.h>
#include <time.h>

static double inside, entered;
static long calls;
static int depth;

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

/* Some of these call others, so only the outermost counts. */
#define TIMED(name, parameters, arguments) \
  int MPI_##name parameters {              \
    if (depth++ == 0) entered = now();     \
    int status = PMPI_##name arguments;    \
    if (--depth == 0) {                    \
      inside += now() - entered;           \
      calls++;                             \
    }                                      \
    return status;                         \
  }

typedef MPI_Datatype T; typedef MPI_Comm C; typedef const void *In; typedef const int *Ints;
TIMED(Init_thread, (int *a, char ***b, int c, int *d), (a, b, c, d))
TIMED(Allreduce, (In a, void *b, int n, T t, MPI_Op o, C c), (a, b, n, t, o, c))
TIMED(Bcast, (void *a, int n, T t, int r, C c), (a, n, t, r, c))
TIMED(Barrier, (C c), (c))
TIMED(Allgather, (In a, int n, T t, void *b, int m, T u, C c), (a, n, t, b, m, u, c))
TIMED(Allgatherv, (In a, int n, T t, void *b, Ints m, Ints d, T u, C c), (a, n, t, b, m, d, u, c))
TIMED(Alltoall, (In a, int n, T t, void *b, int m, T u, C c), (a, n, t, b, m, u, c))
TIMED(Alltoallv, (In a, Ints n, Ints e, T t, void *b, Ints m, Ints d, T u, C c), (a, n, e, t, b, m, d, u, c))
TIMED(Alltoallw, (In a, Ints n, Ints e, const T *t, void *b, Ints m, Ints d, const T *u, C c), (a, n, e, t, b, m, d, u, c))
TIMED(Waitall, (int n, MPI_Request *r, MPI_Status *s), (n, r, s))
TIMED(Send, (In a, int n, T t, int p, int g, C c), (a, n, t, p, g, c))
TIMED(Recv, (void *a, int n, T t, int p, int g, C c, MPI_Status *s), (a, n, t, p, g, c, s))
TIMED(Probe, (int p, int g, C c, MPI_Status *s), (p, g, c, s))
TIMED(Mprobe, (int p, int g, C c, MPI_Message *m, MPI_Status *s), (p, g, c, m, s))
TIMED(Comm_dup, (C c, C *d), (c, d))
TIMED(Comm_split, (C c, int a, int b, C *d), (c, a, b, d))
TIMED(Cart_create, (C c, int n, Ints a, Ints p, int r, C *d), (c, n, a, p, r, d))
TIMED(Cart_sub, (C c, Ints a, C *d), (c, a, d))
TIMED(File_open, (C c, const char *n, int m, MPI_Info i, MPI_File *f), (c, n, m, i, f))
TIMED(File_close, (MPI_File *f), (f))
TIMED(File_sync, (MPI_File f), (f))
TIMED(File_set_size, (MPI_File f, MPI_Offset n), (f, n))
TIMED(File_set_view, (MPI_File f, MPI_Offset o, T t, T u, const char *r, MPI_Info i), (f, o, t, u, r, i))
TIMED(File_write_at_all, (MPI_File f, MPI_Offset o, In a, int n, T t, MPI_Status *s), (f, o, a, n, t, s))
TIMED(Sendrecv, (In a, int n, T t, int p, int g, void *b, int m, T u, int q, int h, C c, MPI_Status *s), (a, n, t, p, g, b, m, u, q, h, c, s))

int MPI_Finalize(void) {
  struct rusage usage;
  getrusage(RUSAGE_SELF, &usage);
  fprintf(stderr, "busy %.3f %ld %ld\n", now() - inside, calls, usage.ru_maxrss);
  return PMPI_Finalize();
}
