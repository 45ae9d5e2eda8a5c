#include "cpu/dense.h"

#include "cpu/rotation.h"
#include "cpu/schedule.h"
#include "cpu/tokens.h"

namespace dq::cpu {

void multiplyDense(const Context& context, const Matrix& input, const DenseView& weights, float* out) {
  const Rotation padding = Rotation::identity(input.columns);
  const TokenEncoding encoding = makeEncoding({}, padding.width(), 0);
  const Tokens tokens(context, padding, encoding, input);
  Product product;
  product.dense = &weights;
  product.encoding = &encoding;
  product.tokens = tokens.view();
  product.epilogue.out = out;
  product.epilogue.columns = weights.rows;
  runProduct(context, context.kernels.denseGemm, product);
}

}  // namespace dq::cpu
