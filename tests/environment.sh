# What the tests run under, for speed alone.
export OPENBLAS_NUM_THREADS=1  # two workers share the cores
unset PYTHONDONTWRITEBYTECODE  # many tests start a new interpreter
# The compiler is an eighth faster on a heap of huge pages, which keeps what is freed.
export GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864:glibc.malloc.mmap_threshold=33554432:glibc.malloc.tcache_count=2000
