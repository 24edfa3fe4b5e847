"""attn2dsim plan, against exhaustive searches that know nothing of how it searches."""

import itertools
import unittest

from programs import ProgramTest


def divisors(number):
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def grids(ranks):
    return [(rows, ranks // rows) for rows in divisors(ranks)]


def settings_with_head_axis(members, ranks, heads):
    for place, inner in itertools.product(("ulysses-first", "ring-first"), divisors(ranks)):
        yield f"usp:ulysses={members}:place={place}:inner={inner}"
    for rows, columns in grids(ranks):
        tiles = itertools.product(divisors(rows), divisors(columns))
        for (a, b), chunk in itertools.product(tiles, range(1, heads // members + 1)):
            yield (
                f"attn2d-plus:ulysses={members}:grid={rows}x{columns}:place={a}x{b}"
                f":head-chunk={chunk}"
            )


def every_setting(ranks, heads):
    yield "all"
    for name, (rows, columns) in itertools.product(("attn2d-no", "attn2d-o"), grids(ranks)):
        yield f"{name}:grid={rows}x{columns}"
    for chunk in range(1, heads + 1):
        yield f"allgather:head-chunk={chunk}"
    for members in divisors(ranks):
        yield from settings_with_head_axis(members, ranks // members, heads)


class ExhaustiveSearchTest(ProgramTest):
    def test_the_winner_is_within_one_percent_of_an_exhaustive_exact_search(self):
        for topology, ranks, heads, kv_heads, seq in (
            ("ethernet-a100", 8, 4, 4, "64K"),
            ("ethernet64", 6, 6, 2, "256K"),
            ("a100-4nic", 16, 2, 2, "64K"),
            ("dgx-h100", 4, 4, 1, "16K"),
        ):
            with self.subTest(topology):
                case = (
                    f"--topology {topology} --ranks {ranks} --heads {heads} "
                    f"--kv-heads {kv_heads} --seq {seq}"
                )
                winner = self.results(f"attn2dsim plan {case}")[0]["algorithm"]
                specs = ",".join([winner, *every_setting(ranks, heads)])
                rows = self.results(f"attn2dsim {case} --engine exact --algorithm {specs}")
                best_s = min(row["attention_s"] for row in rows if row["feasible"])
                self.assertLessEqual(rows[0]["attention_s"], 1.01 * best_s, winner)


if __name__ == "__main__":
    unittest.main()
