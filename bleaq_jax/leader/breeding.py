"""The leader's children, in unit coordinates."""

from bleaq_jax.numerics import variation
from bleaq_jax.numerics.arrays import AnyArray, namespace

CYCLE = 8  # children, after which their kinds repeat
DRAWS = 11  # uniform numbers for each child, and one more for each variable
LONGEST_STRIDE = 200.0  # times the distance between two members


def children(
    members: AnyArray, score: AnyArray, number: AnyArray, draw: AnyArray, finest: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Children of `members` (size, n), which are best first, and the member that each is near.

    A child's `number` chooses among four kinds. Crossover around the elite, as in the paper;
    crossover around a tournament winner; the same with polynomial mutation, which hops between
    basins; and a probe of the elite at a random scale down to `finest`, which finds a way on when
    the population has collapsed at an edge. One in a cycle instead strides on from a member past
    the elite, to follow a jump that no gradient sees. `draw` is (DRAWS + n, count).
    """
    xp, n, kind = namespace(draw), members.shape[1], number[:, None] % 4
    winners = variation.tournament(score, draw[:6].reshape(2, 3, -1))
    elite, parents, scale, genes = members[0], members[winners], draw[10, :, None], draw[DRAWS:].T
    index = xp.where(kind == 0, elite, parents[0])
    child = variation.crossover(index, parents[1], parents[2], draw[6:10])
    hop = variation.mutation(genes, min(1, max(0.1, 1.5 / n)))
    probe = elite + variation.mutation(genes, min(1, 2 / n)) * 10 * finest**scale
    stride = elite + (elite - parents[0]) * LONGEST_STRIDE**scale / 2
    child = xp.where(kind == 3, probe, child + (kind == 2) * 2 * hop)
    strides = number % CYCLE == 5
    near = xp.where(strides | (number % 4 % 3 == 0), 0, winners[0])
    return xp.where(strides[:, None], stride, child), near
