// What lets one source compile for a card and for the host. No thread reads what another writes in the same launch,
// so the host can run them one after the other. The exception is `together`, where the host's first thread does it all.
//
// A thread's number has 32 bits, since a card has no instruction to divide 64. `layout.py` keeps a task within that.
//
// Python declares before this: BLOCK, the threads in a block, and `real`, the type of a time.

typedef long long i64;
typedef unsigned long long u64;

#ifdef __CUDACC__

#define DEVICE __device__ __forceinline__
#define DEVICE_METHOD DEVICE
// Told that one block on a processor is enough, the compiler never spills a register to make room for more.
#define KERNEL(name, Arguments)                                                        \
  extern "C" __global__ void __launch_bounds__(BLOCK, 1) name(const Arguments given) { \
    extern __shared__ real shared[];                                                   \
    name##_in_thread(given, blockIdx.x * BLOCK + threadIdx.x, shared + threadIdx.x);   \
  }

// For data that no thread of this launch writes, so that the read may be moved ahead of any write.
template <class T> DEVICE T fetch(const T* address) { return __ldg(address); }
DEVICE float greatest(float a, float b) { return fmaxf(a, b); }
DEVICE float least(float a, float b) { return fminf(a, b); }
DEVICE int bits_of(float number) { return __float_as_int(number); }

// The threads of a block share out `work(0)` to `work(count - 1)`, and then wait for each other.
// Each thread for which `works_together` holds must call it, and no other.
template <class Work> DEVICE void together(int count, Work work) {
  for (int index = threadIdx.x; index < count; index += BLOCK) work(index);
  __syncthreads();
}
DEVICE bool works_together(unsigned) { return true; }

#else

#define DEVICE static inline
#define DEVICE_METHOD
#define KERNEL(name, Arguments)                                                          \
  extern "C" void name(const Arguments* given, i64 blocks, i64 shared_bytes) {           \
    real* shared = static_cast<real*>(__builtin_malloc(shared_bytes));                   \
    for (i64 thread = 0; thread < blocks * BLOCK; thread++)                              \
      name##_in_thread(*given, thread, shared_bytes ? shared + thread % BLOCK : shared); \
    __builtin_free(shared);                                                              \
  }
#define logf __builtin_logf
#define expf __builtin_expf
#define sqrtf __builtin_sqrtf
#define floor __builtin_floor
#define floorf __builtin_floorf
#define powf __builtin_powf

template <class T> DEVICE T fetch(const T* address) { return *address; }
DEVICE int bits_of(float number) {
  int bits;
  __builtin_memcpy(&bits, &number, sizeof bits);
  return bits;
}

template <class Work> DEVICE void together(int count, Work work) {
  while (count--) work(count);
}
DEVICE bool works_together(unsigned thread) { return thread % BLOCK == 0; }

#endif

template <class T> DEVICE T greatest(T a, T b) { return a > b ? a : b; }
template <class T> DEVICE T least(T a, T b) { return a < b ? a : b; }

// A stream is one replication of the draws that designs of one shape share. A slab holds the rows of TILE streams side
// by side, so a warp reads a row in one access, at an offset that is known when the kernel is compiled.
template <class T> DEVICE T* first_row_of(T* slab, i64 slab_rows, unsigned stream) {
  return slab + stream / TILE * slab_rows * TILE + stream % TILE;
}
