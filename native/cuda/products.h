// Plans the launches of a call's GEMMs and GEMVs.
#pragma once

#include <vector>

#include "cuda/params.h"
#include "cuda/schemes.h"
#include "cuda/work.h"

namespace dq::cuda {

struct Product {
  Problem problem;
  GemmParams params;
};

// What GEMVs read if they have no encoded tokens.
struct DirectInput {
  Rows input{};
  Rows factor{};
  uint32_t columns = 0;
};

// Products that one kernel can run share a launch, so none may write what another reads. That changes no bit.
void launchProducts(Work& work, std::vector<Product> products, const DirectInput& direct = {});

}  // namespace dq::cuda
