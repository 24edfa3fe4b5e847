// Another NCCL on the library path, which must not be opened in place of the build's.
extern "C" int ncclGetVersion(int* version) {
  *version = 1;
  return 0;
}
