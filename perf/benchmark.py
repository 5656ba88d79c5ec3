"""sr3nb beside its peers, at equal accuracy. Writes tables and a plot."""

from . import against_peers, images, ourselves
from .harness import Report, machine, panels

SECTIONS = {
    "sparse": against_peers.sparse,
    "lasso": against_peers.lassos,
    "dense": against_peers.dense,
    "products": against_peers.products,
    "startup": against_peers.startup,
    "logistic": against_peers.logistic,
    "sindy": against_peers.sindy,
    "images": images.restoration,
    "denoise": images.denoising,
    "paths": ourselves.paths,
    "nonconvex": ourselves.nonconvex,
    "choice": ourselves.choice,
    "scaling": ourselves.scaling,
    "bandwidth": ourselves.bandwidth,
}
PEERS = ["pyproximal", "pysindy", "skglm", "celer", "scikit-learn", "scikit-image", "scikit-sparse"]


def main() -> None:
    report, ratios = Report(__doc__, list(SECTIONS)), {}
    report.text("machine", machine(PEERS))
    for name in report.sections:
        rows = SECTIONS[name](report)
        report.table(name, rows)
        for row in rows:
            if "times faster" in row and "against" in row:
                ratios[f"{row['workload']}: {row['against']}"] = row["times faster"]
    if ratios:
        figure, axes = panels(1, 1, 8, 0.8 + 0.26 * len(ratios))
        axes.bar_label(axes.barh(list(ratios), list(ratios.values()), log=True), fmt="%.1f")
        axes.axvline(1, color="black")
        axes.set(xlabel="the peer's time over sr3nb's", xlim=(0.3, 2 * max(ratios.values())))
        axes.invert_yaxis()
        report.figure("benchmark", figure)


if __name__ == "__main__":
    main()
