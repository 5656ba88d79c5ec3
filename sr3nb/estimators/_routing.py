"""Which arguments of `fit` a cross-validated estimator passes on to its splitter and its scorer.

scikit-learn calls such arguments metadata, and the objects that take them consumers. By default the
splitter gets the groups and the scorer gets the weights. With metadata routing switched on, each
consumer can also request an argument, request it under an alias, or decline it.
"""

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
# `fit` has these in its signature, so they are valid even if no consumer requests them.
_NAMED_ARGUMENTS = {"sample_weight", "groups", "offset"}


def is_enabled() -> bool:
    """Tell whether the user has switched on scikit-learn's metadata routing."""
    return get_config()["enable_metadata_routing"]


def stated_requests(consumer: Any, method: str) -> Metadata:
    """Return the requests that are set for a method: True, False or an alias, by argument."""
    routing = get_routing_for_object(consumer)
    if not isinstance(routing, MetadataRequest):
        return {}
    requests = getattr(routing, method).requests
    return {name: alias for name, alias in requests.items() if alias is not None}


def router_to(
    owner: str, splitter: Any, scorer: Any, *, fit_requests_groups: bool = False
) -> MetadataRouter:
    """Return a router from `fit` to the splitter and the scorer, either of which may be None.

    Requests that are not set are left out. They would draw weights into a fit that has declined
    them, or raise an error for metadata that only the fit uses.

    If `fit` requests the groups itself, perhaps under an alias, it hands them to the splitter. The
    splitter's own request for them is then left out too, as it might conflict with that of `fit`.
    """
    left_out = {("splitter", "groups")} if fit_requests_groups else set()
    router = MetadataRouter(owner=owner)
    for name, method, consumer in ("splitter", "split", splitter), ("scorer", "score", scorer):
        request = get_routing_for_object(consumer)
        if isinstance(request, MetadataRequest):
            request = MetadataRequest(owner=name)
            for argument, alias in stated_requests(consumer, method).items():
                if (name, argument) not in left_out:
                    getattr(request, method).add_request(param=argument, alias=alias)
        mapping = MethodMapping().add(caller="fit", callee=method)
        router.add(method_mapping=mapping, **{name: request})
    return router


def _takes_weights(scorer: Any) -> bool:
    arguments = inspect.signature(metric_of(scorer) or scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in arguments)


def route(owner: str, splitter: Any, scorer: Any, metadata: Metadata) -> tuple[Metadata, Metadata]:
    """Return the keyword arguments of the splitter and of the scorer, from those given to `fit`.

    By default the splitter gets the groups and the scorer the weights. Under metadata routing, a
    scorer that states any request gets only what it requests, and a splitter may decline groups.
    """
    given = {name: value for name, value in metadata.items() if value is not None}
    for_splitter: Metadata = {"groups": given.get("groups")}
    for_scorer: Metadata = {}
    is_weighted = scorer is not None and np.any(given.get("sample_weight", 1) != 1)
    if is_weighted and _takes_weights(scorer):
        for_scorer["sample_weight"] = given["sample_weight"]

    if not is_enabled():
        if unknown := given.keys() - _NAMED_ARGUMENTS:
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
    requested = router.consumes("fit", list(given))
    # `process_routing` refuses metadata that no consumer requests. That is right for a misspelt
    # name, but not for an argument that `fit` uses itself.
    only_for_fit = _NAMED_ARGUMENTS - requested
    to_route = {name: value for name, value in given.items() if name not in only_for_fit}
    routed = process_routing(router, "fit", **to_route)
    # A stated request replaces the default.
    if "groups" in {*requested, *stated_requests(splitter, "split")} or "groups" not in given:
        for_splitter = {}
    if stated_requests(scorer, "score"):
        for_scorer = {}
    return {**for_splitter, **routed.splitter.split}, {**for_scorer, **routed.scorer.score}
