/* One table of kernels, named BJ_VARIANT. setup.py compiles this file once for each instruction set. */
#include "exact.h"
#include "hashes.h"
#include "scan.h"
#include "sets.h"
#include "projection.h"

const Kernels BJ_VARIANT = {
    standardize, quantize, project16, project64, minhash, shared_tokens, scan, passes, vector_scores, bit_overlaps,
    encode, find_top_directions, slice, find_candidates,
};
