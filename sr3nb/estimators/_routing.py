"""Which metadata a search passes on to its splitter and its scorer."""

import inspect
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from ._scoring import metric_of

Metadata = dict[str, Any]
_ARGUMENTS_OF_FIT = {"sample_weight", "groups", "offset"}


def stated_requests(consumer: Any, method: str) -> Metadata:
    """Return the requests that are set for a method: True, False or an alias, by argument."""
    if not isinstance(routing := get_routing_for_object(consumer), MetadataRequest):
        return {}
    requests = getattr(routing, method).requests
    return {name: alias for name, alias in requests.items() if alias is not None}


def router_to(owner: str, splitter: Any, scorer: Any, with_groups: bool = True) -> MetadataRouter:
    """Return a router from `fit` to the splitter and the scorer, either of which may be None.

    Requests that are not set are left out. They would draw weights into a fit that has declined
    them, or raise an error for metadata that only the fit uses.
    """
    router = MetadataRouter(owner=owner)
    for name, method, consumer in ("splitter", "split", splitter), ("scorer", "score", scorer):
        if isinstance(request := get_routing_for_object(consumer), MetadataRequest):
            request = MetadataRequest(owner=name)
            for argument, alias in stated_requests(consumer, method).items():
                if with_groups or (name, argument) != ("splitter", "groups"):
                    getattr(request, method).add_request(param=argument, alias=alias)
        mapping = MethodMapping().add(caller="fit", callee=method)
        router.add(method_mapping=mapping, **{name: request})
    return router


def _takes_weights(scorer: Any) -> bool:
    arguments = inspect.signature(metric_of(scorer) or scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in arguments)


def route(owner: str, splitter: Any, scorer: Any, metadata: Metadata) -> tuple[Metadata, Metadata]:
    """Return the shares of the splitter and of the scorer in the metadata given to `fit`.

    By default the splitter gets the groups and the scorer the weights. Under metadata routing, a
    scorer that states any request gets only what it requests, and a splitter may decline groups.
    """
    given = {name: value for name, value in metadata.items() if value is not None}
    for_splitter: Metadata = {"groups": given.get("groups")}
    for_scorer: Metadata = {}
    is_weighted = scorer is not None and np.any(given.get("sample_weight", 1) != 1)
    if is_weighted and _takes_weights(scorer):
        for_scorer["sample_weight"] = given["sample_weight"]
    if not get_config()["enable_metadata_routing"]:
        if unknown := given.keys() - _ARGUMENTS_OF_FIT:
            raise TypeError(
                f"fit takes {unknown.pop()!r} only under scikit-learn's metadata routing"
            )
        if is_weighted and not for_scorer:
            raise TypeError(
                "scoring must take the argument sample_weight, since fit was given it. To weight "
                "the fits alone, enable scikit-learn's metadata routing"
            )
        return for_splitter, for_scorer

    router = router_to(owner, splitter, scorer)
    consumed = router.consumes("fit", list(given))
    unwanted = _ARGUMENTS_OF_FIT - consumed
    routed = process_routing(router, "fit", **{k: v for k, v in given.items() if k not in unwanted})
    if "groups" in {*consumed, *stated_requests(splitter, "split")} or "groups" not in given:
        for_splitter = {}
    if stated_requests(scorer, "score"):
        for_scorer = {}
    return {**for_splitter, **routed.splitter.split}, {**for_scorer, **routed.scorer.score}
