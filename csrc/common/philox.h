// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four random words from a counter and a key.
#pragma once

#include "common/backend.h"

namespace kose {

// Each word sits in the low half of a 64-bit lane `W`, and the high halves hold rubbish.
// `multiply` gives the full product of the low halves.
template <class W, class Multiply>
KOSE_INLINE void philox(W (&words)[4], std::uint64_t seed, Multiply multiply) {
  std::uint64_t key0 = seed, key1 = seed >> 32;
  for (int round = 0; round < 10; ++round) {
    const W first = multiply(words[0], W(0xD2511F53u)), second = multiply(words[2], W(0xCD9E8D57u));
    words[0] = (second >> 32) ^ words[1] ^ W(key0);
    words[1] = second;
    words[2] = (first >> 32) ^ words[3] ^ W(key1);
    words[3] = first;
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
}

// A queue's counter is (path, customer / kWordsPerCounter, stream, 0).
constexpr int kWordsPerCounter = 4;
enum Stream : int { kArrivalStream = 0, kServiceStream = 1, kPatienceStream = 2 };

}  // namespace kose
