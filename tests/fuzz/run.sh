#!/bin/bash
# Builds the libFuzzer targets with ASan and UBSan, and runs each for a while.
#
#   tests/fuzz/run.sh [SECONDS [TARGET...]]
#
# It needs clang with libFuzzer. Corpora and failing inputs stay in build/fuzz.
set -euo pipefail
cd "$(dirname "$0")/../.."

seconds=${1:-120}
targets=("${@:2}")
((${#targets[@]})) || targets=(units text spec nccl_log npy)

build=build/fuzz
mkdir -p $build/include
ln -sfn "$PWD" $build/include/attn2d

# Only what a target reaches is instrumented, which keeps the build short.
sources_of() {
  echo support/{names,nesting,text,units}.cpp
  case $1 in
    spec) find schedule -name '*.cpp' -not -path '*verif*' ;;
    nccl_log) echo support/json.cpp sim/measurements/*.cpp ;;
    npy) echo runtime/files/npy.cpp kernels/cpu/{rows,simd/primitives}.cpp schedule/tokens/token_set.cpp ;;
  esac
}

for target in "${targets[@]}"; do
  read -rd '' -a sources < <(sources_of "$target") || true
  printf '#include "attn2d/%s"\n' "${sources[@]}" "tests/fuzz/${target}_fuzz.cpp" >"$build/$target.cpp"
  clang++ -std=c++20 -O1 -gline-tables-only -fsanitize=fuzzer,address,undefined \
    -fno-sanitize-recover=all -DHWY_COMPILE_ONLY_STATIC -I$build/include "$build/$target.cpp" \
    -lfmt -lhwy -o "$build/$target"
  mkdir -p "$build/corpus/$target"
  "$build/$target" -max_total_time="$seconds" -timeout=60 -max_len=4096 -verbosity=0 \
    -print_final_stats=1 -artifact_prefix="$build/$target-" -dict=tests/fuzz/words.dict \
    "$build/corpus/$target" tests/fuzz/seeds
done
