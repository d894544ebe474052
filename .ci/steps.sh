# The commands of .ci/jobs.

# Code compiles as tests/quick.py says, unless it is `optimized`, as users' code is.
XLA_FLAGS=$(python -c 'from tests.quick import FLAGS; print(FLAGS)')
export XLA_FLAGS
optimized() { XLA_FLAGS= "$@"; }
tests() { python -m pytest -q -p no:cacheprovider -p tests.quick "$@"; }
some_tests() { tests -p tests.share --share "$share" "$@"; }

targets() {
    [ -d ../shared ] || return 0
    # That test asks for a cache of traces, which test_jax_habits.py shows to give stale answers.
    local wanted='not test_new_numbers_do_not_trace_again' large='netlib or QSHARE2B'
    # Rounding these data to float32 raises their optima by 0.1% to 0.3%, above the test's reference.
    if [ "$JAX_ENABLE_X64" = 0 ]; then wanted+=' and not (hinf5 or hinf7 or hinf9)'; fi
    for file in ../shared/upcoming/test_{as_given,not_silent,large}.py; do
        if [ -f "$file" ]; then tests "$file"; fi
    done
    tests ../shared/targets/test_real.py -k "$large"
    some_tests ../shared/{acceptance,targets} -k "$wanted and not ($large or test_robots)"
    optimized some_tests ../shared/targets -k test_robots
}

examples_from_a_wheel() {
    pip wheel -q --no-deps -w "$scratch" .
    pip install -q --no-deps --target "$scratch/site" "$scratch"/jaxsimplex-*.whl
    cp -r examples "$scratch" && cd "$scratch"
    for example in examples/*.py; do PYTHONPATH=site timeout 300 python "$example"; done
}

docs_and_notebooks() {
    tests --doctest-modules jaxsimplex
    python .ci/snippets.py
    jupyter execute notebooks/*.ipynb
}

# XLA's CUDA compiler needs no device. Its plugin gets an environment of its own.
for_a_gpu() {
    python3 -m venv "$scratch/cuda"
    PATH="$scratch/cuda/bin:$PATH"
    pip install -q -e '.[cuda-compiler]' hypothesis
    python -c 'import jax_cuda13_plugin'
    JAX_PLATFORMS=cpu optimized tests -m slow tests/test_cuda.py
}

# These tests lean on JAX's tracing, primitives and sharding; the rest test numbers.
on_another_jax() {
    unset XLA_FLAGS  # they depend on the release
    "$2" -m venv "$scratch/$1"
    PATH="$scratch/$1/bin:$PATH"
    pip install -q "${@:3}" -e '.[test]'
    tests tests/test_{plain_forms,precision,stretches,table}.py
    some_tests -m '' tests/test_{habits,batching,kernel}.py
    tests -m '' tests/test_habits.py -k 'compile_nothing and with_jvp'
    tests -m '' tests/test_{devices,black_box}.py -k 'virtual_devices or one_call and float32'
}

on_the_oldest_jax() { on_another_jax oldest python3 jax==0.8.0 jaxlib==0.8.0; }

on_the_newest_jax() {
    for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.13*/bin/python python3.13; do
        if "$python" -c '' 2>/dev/null; then on_another_jax newest "$python"; return; fi
    done
    echo "Skipped: the newest JAX needs Python 3.13."
}
