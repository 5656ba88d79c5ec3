"""The two estimators that choose their own alpha and kappa."""

from typing import Any

from numpy.typing import ArrayLike

from ._classifier import Classifier
from ._regressor import Regressor
from ._search import TOL, Tuned


class SR3RegressorCV(Regressor, Tuned):
    """`SR3Regressor`, with alpha and kappa chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array_like
        The alphas, or how many to spread from the largest useful one to where the threshold is
        `eps` times as high. Each fold scales that grid by its own training rows.
    kappas : array_like, optional
        By default 0.1, 1 and 10 times `SR3Regressor`'s, scaled in the same way. With another
        `loss`, 1 and 100 times.
    rule : {"capped", "1se", "min"}
        "min" takes the least mean error. "1se" takes the sparsest model within one standard error
        of it. "capped" does the same, but gives up at most 0.005 of R^2; with another `loss`,
        at most 0.5% of the least deviance.
    cv : int, splitter or iterable, optional
        As in scikit-learn: 5 folds by default, not shuffled. For "cox", a number of folds are dealt
        in the order of event and time.
    n_jobs : int, optional
        The folds to run at once, through joblib.
    progress : bool
        Show a progress bar over the folds.
    refit : bool, "auto", "subset" or "dense"
        As for `SR3Regressor`. "auto" refits, with two exceptions. It takes w where that predicts
        better than any refit by 0.01 of R^2 plus two standard errors, as when the truth is many
        weak effects. It takes the subset where the held-out rows bear that out. "dense" searches
        kappas from a faint ridge to the lasso, for the least error whatever the `rule`. With
        another `loss`, "auto" applies the `rule` to refits and w alike.
    search_tol : float, optional
        The tolerance of the folds' solves. By default it is `tol`; but while `tol` is 1e-6, its
        default, it is 1e-3 for the solves that only have to find a support for the refit, and
        for all of them with another `loss`.
    eps : float, optional
        The depth of the grid of alphas; by default 1e-3, or 1e-4 with another `loss`.
    scoring : str or callable, optional
        A score of scikit-learn's to choose by, in the place of the squared error or the deviance.
        "capped" then gives up at most 0.5% of the gain over the empty model.
    verbose : bool or int
        Print each fold's best error, and the choice.
    regularizer, C, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads
        As for `SR3Regressor`.
    loss, positive, random_state
        As for `SR3Regressor`. To shuffle the folds, pass a splitter as `cv`.

    Attributes
    ----------
    alpha_, kappa_ : float
        The choice.
    refit_ : bool or str
        The value of `refit` to which `coef_` belongs.
    kappas_ : ndarray, shape (n_kappas,)
    alphas_ : ndarray, shape (n_kappas, n_alphas)
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out squared error, mean deviance, or minus the score; NaN at the points that the
        search passed over. They are those of `refit_`; but where "auto" took the subset, which
        starts from one point alone, they are those of its closest rival.
    coef_, intercept_, x_, w_, n_iter_
        As for `SR3Regressor`, fitted to all the rows.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 40,
        kappas: ArrayLike | None = None,
        rule: str = "capped",
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool | str = "auto",
        linear_solver: str = "auto",
        tol: float = TOL,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
        loss: Any = "least_squares",
        positive: bool = False,
        eps: float | None = None,
        scoring: Any = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads, self.search_tol = n_threads, search_tol
        self.positive, self.eps, self.scoring = positive, eps, scoring
        self.random_state, self.verbose = random_state, verbose
        self.loss = loss


class SR3ClassifierCV(Classifier, Tuned):
    """`SR3Classifier`, with alpha and kappa chosen by the deviance on held-out rows.

    Parameters
    ----------
    cv : int, splitter or iterable, optional
        As in scikit-learn: 5 stratified folds by default, not shuffled.
    multi_class : {"multinomial", "ovr"}
        As for `SR3Classifier`, but for the default.
    class_weight : "balanced" or dict, optional
        As for `SR3Classifier`. It weighs the held-out deviance too, but not a `scoring`.
    alphas, kappas, rule, refit, search_tol, eps, scoring, n_jobs, progress, verbose
        As for `SR3RegressorCV` with another loss than least squares.
    regularizer, C, fit_intercept, standardize, positive, random_state
        As for `SR3Regressor`. `C` is a matrix, and not the `C` of `LogisticRegression`.
    linear_solver, tol, max_iter, n_threads
        As for `sr3nb.solve`.

    Attributes
    ----------
    classes_, coef_, intercept_, x_, w_, n_iter_
        As for `SR3Classifier`.
    alpha_, kappa_, refit_, alphas_, kappas_, mse_path_
        As for `SR3RegressorCV`. The mean deviance in `mse_path_` is twice the log loss.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 40,
        kappas: ArrayLike | None = None,
        rule: str = "capped",
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool | str = "auto",
        linear_solver: str = "auto",
        tol: float = TOL,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
        multi_class: str = "multinomial",
        class_weight: Any = None,
        positive: bool = False,
        eps: float | None = None,
        scoring: Any = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads, self.search_tol = n_threads, search_tol
        self.positive, self.eps, self.scoring = positive, eps, scoring
        self.random_state, self.verbose = random_state, verbose
        self.multi_class, self.class_weight = multi_class, class_weight
