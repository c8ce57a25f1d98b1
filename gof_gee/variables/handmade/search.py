"""Find the columns that follow an exposure, from their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from gof_gee.variables.clusters import Clusters
from gof_gee.variables.handmade.column import Column
from gof_gee.variables.handmade.evidence import Follower, codes_of_all
from gof_gee.variables.handmade.functions import function_of
from gof_gee.variables.handmade.products import Products, power_laws
from gof_gee.variables.handmade.zeros import Zeros
from gof_gee.variables.lookup import Variables


def find_followers(
    exposure: Column,
    columns: Sequence[Column],
    written: Mapping[Column, Follower | None],
    known: Variables,
    clusters: Clusters,
) -> list[Follower]:
    """Those that are proved, in the order in which to work them out, and then the doubtful.

    `written` has the formula's own functions of one variable, such as ``np.log(age)``, which may be
    parts of a product. Each comes with its follower if that variable is the exposure.
    """
    found = _Found(exposure, columns, written)
    products = Products(columns, clusters)
    zeros = Zeros(exposure, columns, known, clusters)

    for column in found.open:
        follower = function_of(exposure, column, clusters, lambda: codes_of_all(found.open, known))
        # arm is a function of arm * x, being 1 where that is not 0. But it is the source.
        if follower is not None and not products.is_source(column, of=exposure):
            found.add([follower])
    found.add_products(products)
    found.add(zeros.other_levels(found.open))
    found.add_products(products)

    for column in found.open:
        found.add(filter(None, [zeros.suspect(column)]))
        others = [each for each in found.open if each is not column]
        for follower in power_laws(exposure, column, others):
            # If the exposure is itself a product or a ratio, nothing follows from it.
            if not products.is_source(column, of=exposure):
                found.add([follower])
    return [*found.proved, *found.doubtful.values()]


class _Found:
    def __init__(
        self,
        exposure: Column,
        columns: Sequence[Column],
        written: Mapping[Column, Follower | None],
    ) -> None:
        self.columns = {each.name: each for each in columns}
        self.partners = [*columns, *written]
        self.moved = [exposure, *(column for column, moves in written.items() if moves)]
        self.proved = [each for each in written.values() if each is not None]
        self.doubtful: dict[str, Follower] = {}
        self._multiplied = 0  # of `moved`, those whose products have been looked for

    @property
    def open(self) -> list[Column]:
        """The columns that do not move so far."""
        return [each for each in self.columns.values() if each not in self.moved]

    def add(self, followers: Iterable[Follower]) -> None:
        for follower in followers:
            earlier = self.doubtful.get(follower.name)
            if follower.evidence == "proved":
                self.proved.append(follower)
                self.moved.append(self.columns[follower.name])
                self.doubtful.pop(follower.name, None)
            elif earlier is None or earlier.evidence == "possible":
                self.doubtful[follower.name] = follower

    def add_products(self, products: Products) -> None:
        """Of each column that moves with any other, and so also products of products."""
        while self._multiplied < len(self.moved):
            one = self.moved[self._multiplied]
            self._multiplied += 1
            for partner in self.partners:
                if partner is not one:
                    among = [each for each in self.open if each is not partner]
                    self.add(list(products.of(one, partner, among)))
