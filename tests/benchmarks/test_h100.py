"""Counting launches in XLA's text. Compiling for the card is `make h100`."""

import jax
import jax.numpy as jnp

from benchmarks.h100.__main__ import excesses
from benchmarks.h100.hlo import Launches, count_launches

PROGRAM = """\
%fused (p: f64[2]) -> f64[2] {
  %p = f64[2]{0} parameter(0)
  ROOT %n = f64[2]{0} negate(%p)
}

%skip (a: f64[2]) -> f64[2] {
  %a = f64[2]{0} parameter(0)
  ROOT %c = f64[2]{0} copy(%a)
}

%work (a: f64[2]) -> f64[2] {
  %a = f64[2]{0} parameter(0)
  %f = f64[2]{0} fusion(%a), kind=kLoop, calls=%fused
  ROOT %g = f64[2]{0} custom-call(%f), custom_call_target="gemm"
}

%body (t: (pred[], f64[2])) -> (pred[], f64[2]) {
  %t = (pred[], /*index=1*/f64[2]{0}) parameter(0)
  %f = (pred[], f64[2]{0}) fusion(%t), kind=kLoop, calls=%fused
  %i = f64[2]{0} conditional(%f, %f, %f), true_computation=%work, false_computation=%skip
  ROOT %u = (pred[], f64[2]{0}) tuple(%f, %i)
}

ENTRY %main (x: f64[2]) -> f64[2] {
  %x = f64[2]{0} parameter(0)
  %w = f64[2]{0} while(%x), body=%body, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %f = f64[2]{0} fusion(%w), kind=kLoop, calls=%fused
}
"""


def test_loops_multiply_launches_and_a_branch_takes_its_shortest_or_longest_side():
    assert count_launches(PROGRAM) == Launches(kernels=11, copies=10, branches=10, trips=10)
    assert count_launches(PROGRAM, max) == Launches(31, 0, 10, 10)


def test_this_xlas_text_is_understood():
    def program(x):
        def trip(_, x):
            return jax.lax.cond(x[0, 0] > 0, lambda x: x @ x @ x, jnp.sin, x)

        return jax.lax.fori_loop(0, 7, trip, x)

    text = jax.jit(program).lower(jnp.eye(200)).compile().as_text()
    usual, longest = count_launches(text), count_launches(text, max)
    assert (usual.branches, usual.trips) == (7, 7)
    assert longest.kernels == usual.kernels + 7


def test_only_what_is_over_its_budget_is_reported():
    budget = {"kernels": 50, "trips": 4}
    assert excesses(Launches(50, 9, 9, 4), 10**9, budget) == []
    over = excesses(Launches(51, 0, 0, 4), 10**11, budget)
    assert [text.partition(",")[0] for text in over] == ["51 kernels", "100"]
