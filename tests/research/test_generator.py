from dataclasses import replace

import pytest

from edgefare.optimizer import InputError, solve
from edgefare.research.generator import first_draw_without_waivers, generate
from edgefare.research.recipe import Recipe


def test_the_base_case_follows_the_paper():
    market = generate(Recipe(), 7)
    assert market == generate(Recipe(), 7) != generate(Recipe(), 8)
    assert [len(part) for part in (market.access_points, market.nodes, market.services)] == [
        10,
        4,
        6,
    ]
    for node in market.nodes:
        assert node.fixed_cost == pytest.approx(0.05 + 1.75 * (node.vcpu - 2) / 94)
        assert node.storage_gb == 37.5 * node.vcpu
    assert all(20 <= vcpu <= 35 for s in market.services for vcpu in s.demand.values())
    assert all(2 <= ms <= 30 for point in market.access_points for ms in point.delay_ms.values())


def test_a_larger_market_of_a_seed_contains_the_smaller():
    small, large = generate(Recipe(3, 2, 2), 1), generate(Recipe(5, 4, 3), 1)
    assert large.nodes[:2] == small.nodes
    assert small.services[1].demand.items() <= large.services[1].demand.items()
    assert small.access_points[2].delay_ms.items() <= large.access_points[2].delay_ms.items()


def test_draws_are_passed_over_until_one_needs_no_waiver():
    recipe = Recipe(4, 2, 3, max_delay_ms=(30, 60))
    draw = first_draw_without_waivers(recipe, 0)
    statuses = [solve(generate(recipe, 0, n), strict=True).status for n in range(draw + 1)]
    assert draw > 0 and statuses == ["infeasible"] * draw + ["optimal"]


@pytest.mark.parametrize(
    "change",
    [{"nodes": -1}, {"demand": (9, 1)}, {"graph_size": 5}, {"attachment": 0}, {"services": 10**12}],
)
def test_a_wrong_recipe_is_refused_by_name(change):
    with pytest.raises(InputError, match=next(iter(change))):
        generate(replace(Recipe(), **change), 0)
