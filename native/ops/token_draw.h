// Picks a language model's next token from each row of logits.
#pragma once

#include <cstdint>

#include "core/everywhere.h"

namespace dq {

// The steps run in this order, as in transformers. Tokens that tie with the last one kept are kept too.
struct DrawSettings {
  float penalty;      // divides the positive logits of the tokens seen, and multiplies the others
  float temperature;  // 0 picks the likeliest, and of equals the first
  uint32_t topK;      // 0 for all
  float topP;
  float minP;
  float uniform;  // from 0 to below 1: the place of the draw among the kept tokens, in the order of their ids
  // Where the ids of the tokens seen lie among the words, each once.
  uint32_t firstSeen;
  uint32_t seenCount;

  DQ_EVERYWHERE float penalized(float logit) const { return logit > 0 ? logit / penalty : logit * penalty; }
};

struct TokenDraw {
  // In place of an id, for a row that is not finite.
  static constexpr uint32_t kNoToken = UINT32_MAX;

  uint32_t rows;
  uint32_t classes;
  float* logits;  // [rows][classes]; it is overwritten
  // A DrawSettings for each row, and then the ids. They lie in memory so that one recorded pass can serve every step.
  const uint32_t* words;
  uint32_t wordCount;
  uint32_t* out;

  DQ_EVERYWHERE DrawSettings settingsOf(uint32_t row) const {
    return reinterpret_cast<const DrawSettings*>(words)[row];
  }
};

}  // namespace dq
