"""The ranks above the classes, where a table gives them."""

from collections.abc import Iterable, Sequence

from lpl_lightning.data.catalog import Taxonomy


def taxonomy_of(lineages: Iterable[tuple[str, dict[str, str]]], class_names: Sequence[str]) -> Taxonomy | None:
    """Keep for each class the taxa on which its rows agree, and the ranks that have more than the classes themselves.

    Args:
        lineages: A class's name and its taxon at each rank, the widest rank first. A class may come many times.
        class_names: The order of the result.

    Example:
        >>> fox = {"family": "Canidae", "species": "Vulpes vulpes"}
        >>> taxonomy_of([("Vulpes vulpes", fox)], ["blank", "Vulpes vulpes"])
        {'family': [None, 'Canidae']}
    """
    taxa: dict[str, dict[str, set[str]]] = {}
    for name, lineage in lineages:
        is_below_class = False
        for rank, taxon in lineage.items():
            taxa_of_class = taxa.setdefault(rank, {}).setdefault(name, set())
            if taxon and not is_below_class:
                taxa_of_class.add(taxon)
            is_below_class |= taxon == name
    taxonomy = {}
    for rank in reversed(taxa):
        found = [taxa[rank].get(name, set()) for name in class_names]
        parents = [min(options) if len(options) == 1 else None for options in found]
        if any(parent not in (None, name) for parent, name in zip(parents, class_names, strict=True)):
            taxonomy[rank] = parents
    return taxonomy or None
