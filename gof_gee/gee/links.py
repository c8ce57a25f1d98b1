"""Which kind of link a family has."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links


def is_log(link: object) -> bool:
    # statsmodels' lower-case aliases are classes of their own, which a release may lack.
    return type(link) in (links.Log, getattr(links, "log", None))


def has_ratios(link: object) -> bool:
    """Whether a coefficient is the logarithm of a ratio: of means, or of odds."""
    # The class must match, as statsmodels' other links for risks are subclasses of Logit.
    return is_log(link) or type(link) in (links.Logit, getattr(links, "logit", None))


def has_usual_link(family: Any) -> bool:
    """Whether the family has a default link so familiar that it goes without saying."""
    usual = {
        families.Binomial: links.Logit,
        families.Poisson: links.Log,
        families.Gaussian: links.Identity,
    }
    return any(
        isinstance(family, family_class) and type(family.link) is link_class
        for family_class, link_class in usual.items()
    )
