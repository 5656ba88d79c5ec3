"""sr3nb at its defaults, beside peers that meet the same criterion. Writes tables and a plot."""

from . import against_peers, images, ourselves, pages, startup
from .accuracy import Inaccurate
from .harness import Report, machine, panels

SECTIONS = {
    "sparse": against_peers.sparse,
    "lasso": against_peers.lassos,
    "dense": against_peers.dense,
    "products": against_peers.products,
    "startup": startup.first_calls,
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


def plot(report: Report) -> None:
    ratios = {
        f"{row['workload']}: {row['against']}": float(row["times faster"].replace(",", ""))
        for row in pages.comparisons(report.written(), *SECTIONS)
    }
    if ratios:
        figure, axes = panels(1, 1, 9, 0.8 + 0.26 * len(ratios))
        axes.bar_label(axes.barh(list(ratios), list(ratios.values()), log=True), fmt="%.3g")
        axes.axvline(1, color="black")
        limits = min(1, *ratios.values()) / 2, 2 * max(1, *ratios.values())
        axes.set(xlabel="the peer's time over sr3nb's at its defaults", xlim=limits)
        axes.invert_yaxis()
        report.figure("benchmark", figure)


def main() -> None:
    report, failures = Report(__doc__, list(SECTIONS)), []
    report.text("machine", machine(PEERS))
    for name in report.sections:
        try:
            report.table(name, SECTIONS[name](report))
        except Inaccurate as error:
            failures.append(f"{name} was not written: {error}")
            print(f"\n{failures[-1]}", flush=True)
    plot(report)
    if failures:
        advice = f"If a workload or a peer has changed, delete its settings-*.json in {report.out}."
        raise SystemExit("\n".join([*failures, advice]))


if __name__ == "__main__":
    main()
