"""The methods by name. A new method is one file and one line here."""

from lrcore.methods import arg, auto, cwm, facten, l1_filter, pcp, route, scene
from lrcore.methods.base import Method, Params, StartParams

METHODS = {
    "auto": Method(
        auto.solve,
        auto.AutoParams,
        "Finds the rank and the noise itself. Start here.",
        takes_complex=True,
    ),
    "l1_filter": Method(
        l1_filter.solve, Params, "Fits all to a small submatrix. The quickest.", takes_complex=True
    ),
    "pcp": Method(
        pcp.solve, pcp.PcpParams, "Convex principal component pursuit.", 2, takes_complex=True
    ),
    "arg_a": Method(arg.solve_a, arg.SignParams, "Least absolute error, by sign gradients."),
    "arg_d": Method(arg.solve_d, arg.DualParams, "Least absolute error, by dual directions.", 1),
    "arg_ad": Method(arg.solve_ad, arg.BothParams, "arg_a, then arg_d from its answer.", 1),
    "facten": Method(facten.solve, facten.FactenParams, "l1 error with an elastic net.", 3),
    "cwm": Method(cwm.solve, StartParams, "Least absolute error, by weighted medians.", 1, True),
    "route": Method(route.solve, route.RouteParams, "Weighs each entry as inlier or outlier.", 3),
    "scene": Method(scene.solve, Params, "Video from a fixed camera: background and objects."),
}
