// The operations between a model's layers. Each is a struct of its arguments, for which every back end has a run().
#pragma once

#include "ops/attention.h"
#include "ops/coded_attention.h"
#include "ops/elementwise.h"
#include "ops/group_norm.h"
#include "ops/rearrangement.h"
#include "ops/rope.h"
#include "ops/row_norm.h"
#include "ops/sampler_step.h"
#include "ops/token_draw.h"
