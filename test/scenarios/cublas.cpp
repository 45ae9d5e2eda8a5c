// Stands in for cuBLAS, and accepts only the f16 and int8 products of 5 tokens by 96 by 40, as cublasGemmEx documents
// it.
extern "C" {

int cublasCreate_v2(void** handle) {
  static int state;
  *handle = &state;
  return 0;
}

int cublasDestroy_v2(void*) { return 0; }
int cublasSetStream_v2(void*, void* stream) { return stream == nullptr; }

int cublasGemmEx(void* handle, int transposeA, int transposeB, int m, int n, int k, const void* alpha, const void* a,
                 int aType, int lda, const void* b, int bType, int ldb, const float* beta, void* c, int cType, int ldc,
                 int computeType, int algorithm) {
  const bool isInt8 = aType == 3;
  const bool isOne = isInt8 ? *static_cast<const int*>(alpha) == 1 : *static_cast<const float*>(alpha) == 1;
  const bool pointers = handle != nullptr && a != nullptr && b != nullptr && c != nullptr && isOne && *beta == 0;
  const bool shape =
      transposeA == 1 && transposeB == 0 && m == 40 && n == 5 && k == 96 && lda == 96 && ldb == 96 && ldc == 40;
  const bool types = bType == aType && algorithm == -1 &&
                     (isInt8 ? cType == 10 && computeType == 72 : aType == 2 && cType == 2 && computeType == 68);
  return pointers && shape && types ? 0 : 7;
}
}
