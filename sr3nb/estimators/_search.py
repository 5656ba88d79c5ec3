"""The two estimators that choose alpha and kappa by cross-validation."""

from typing import Any

from numpy.typing import ArrayLike

from ._classifier import Classifier
from ._cross_validated import CrossValidatedModel
from ._regressor import Regressor


class SR3RegressorCV(Regressor, CrossValidatedModel):
    """`SR3Regressor`, with alpha and kappa chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array_like, default 40
        The alphas to try, or how many. A number of them are spread from the largest useful alpha
        to where the threshold is `eps` times as high. Each fold scales that grid by its own
        training rows, and the search scores only the alphas that could win.
    kappas : array_like, optional
        The kappas to try. By default the search finds its own.
    rule : {"capped", "1se", "min"}, default "capped"
        "min" takes the least mean error. "1se" takes the sparsest model within one standard error
        of it. "capped" takes the sparsest that the held-out rows cannot tell from the best, but
        gives up at most 0.005 of R^2, or of D^2 under another `loss`. It also distrusts a refit's
        narrow lead over w.
    cv : int, splitter or iterable, optional
        The folds, all of which are used. By default there are 5, and the search uses only as many
        as settle its choice. A number of folds are shuffled, and keep each of the `groups` and
        each small stratum whole. A splitter is used as it is.
    n_jobs : int, optional
        The number of folds to run at once, through joblib. The default is one.
    progress : bool, default False
        Whether to show a progress bar over the folds.
    regularizer : regularizer, optional
        R, which may be any of sr3nb's regularizers. The default is ``L1()``.
    C : matrix or operator, optional
        R acts on ``C x``. The default is the identity.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is not penalised.
    standardize : bool or "auto", default "auto"
        Whether to scale the columns to unit variance for the fit; `coef_` is still in the units of
        X. "auto" scales measurements, but not indicators or sparse columns that share a unit. It
        is False if `alphas` or `kappas` are listed, or another argument speaks of X's units.
    refit : bool, float, "auto", "subset" or "dense", default "auto"
        What `coef_` holds; see `SR3Regressor`. "auto" lets the `rule` choose among w, its refit,
        three blends of them, and the subset. "dense" searches kappas from a faint ridge to the
        lasso, for the least error whatever the `rule`.
    linear_solver : {"auto", "cholesky", "cg"}, default "auto"
        How the solver's linear systems are solved, as in `sr3nb.Problem`.
    tol : float, default 1e-6
        The bound on the relative residual at which a solve stops, as in `sr3nb.solve`.
    max_iter : int, default 20000
        The most steps in one solve.
    n_threads : int, optional
        The most threads for one solve. By default, the cores that the process may use.
    search_tol : float, optional
        The tolerance of the folds' solves. By default it is the larger of `tol` and 3e-3. But it is
        `tol` if that is below 1e-6, and for least squares with a list of alphas.
    loss : str, Huber, Tweedie or NegativeBinomial, default "least_squares"
        "least_squares", "huber", "logistic", "multinomial", "poisson", "gamma", "cox", or a loss
        object. `sr3nb.losses` has the formulas.
    positive : bool, default False
        Whether to keep the coefficients from being negative.
    eps : float, optional
        The depth of the grid of alphas: by default 1e-4.
    scoring : str or callable, optional
        A scorer of scikit-learn's to choose by, in place of the held-out loss. The rule "capped"
        then gives up at most 0.5% of the gain over the empty model.
    random_state : int or RandomState, optional
        The seed with which the folds are shuffled. The default is a fixed seed.
    verbose : bool or int, default False
        Whether to print each fold's best error, and the choice, to standard error.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient. Beside a factor,
        numeric columns are scaled to unit variance for the fit, and `coef_` is in their own units.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    alpha_ : float
        The chosen alpha.
    kappa_ : float or dict
        The chosen kappa. For a table with factors, `L1` and ``refit="dense"``, each term has its
        own, unless `kappas` is given. It is the noise's variance over that of the term's effects,
        for each unit of sample weight.
    refit_ : bool, float or str
        The value of `refit` to which `coef_` belongs.
    standardize_ : bool or "auto"
        The `standardize` with which an estimator at `alpha_` repeats this fit.
    kappas_ : ndarray, shape (n_kappas,)
        The kappas that were tried. If each term has its own, they are the one row of a matrix.
    alphas_ : ndarray, shape (n_kappas, n_alphas)
        The grid of alphas for each kappa.
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out squared error, mean deviance, or minus the score, on the folds that were used;
        NaN where the search passed over a point. They are the errors of `refit_`. The subset is
        scored at one point alone, so if "auto" took it, they are those of the plain refit.
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
        The coefficients. A y of shape (n_samples, 1) counts as one of several targets, so it gives
        the second shape, and predictions of its own shape. `Lasso` flattens both.
    intercept_ : float or ndarray, shape (n_targets,)
        The intercept of each target.
    x_, w_ : ndarray
        The solution of the relaxed problem, laid out as `coef_`. x is in the units of X, and so is
        w if there is no C.
    n_iter_ : int
        The number of steps in the solve that gave `x_` and `w_`.
    classes_ : ndarray
        The labels, for the multinomial loss only.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`. For a table with factors, `coef_` has an entry for each
        column of its encoding, and not for each feature.
    n_features_in_ : int
        The number of features that `fit` saw.
    feature_names_in_ : ndarray of str
        The features' names, if X was a table whose column names are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.estimators import SR3RegressorCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 5))
    >>> y = 3 * X[:, 0] - 2 * X[:, 3] + 0.1 * rng.standard_normal(100)
    >>> model = SR3RegressorCV().fit(X, y)
    >>> model.coef_.round(1).tolist()
    [3.0, 0.0, 0.0, -2.0, 0.0]
    >>> model.mse_path_.shape
    (1, 40, 5)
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
        standardize: bool | str = "auto",
        refit: bool | float | str = "auto",
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
        loss: Any = "least_squares",
        positive: bool = False,
        eps: float | None = None,
        scoring: Any = None,
        random_state: Any = None,
        verbose: int = False,
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.alphas = alphas
        self.kappas = kappas
        self.rule = rule
        self.cv = cv
        self.n_jobs = n_jobs
        self.progress = progress
        self.regularizer = regularizer
        self.C = C
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.linear_solver = linear_solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.search_tol = search_tol
        self.loss = loss
        self.positive = positive
        self.eps = eps
        self.scoring = scoring
        self.random_state = random_state
        self.verbose = verbose
        self.categorical = categorical
        self.interactions = interactions


class SR3ClassifierCV(Classifier, CrossValidatedModel):
    """`SR3Classifier`, with alpha and kappa chosen by the deviance on held-out rows.

    Parameters
    ----------
    alphas : int or array_like, default 40
        The alphas to try, or how many. A number of them are spread from the largest useful alpha
        to where the threshold is `eps` times as high. Each fold scales that grid by its own
        training rows, and the search scores only the alphas that could win.
    kappas : array_like, optional
        The kappas to try. By default the search finds its own.
    rule : {"capped", "1se", "min"}, default "capped"
        "min" takes the least mean deviance. "1se" takes the sparsest model within one standard
        error of it. "capped" takes the sparsest that the held-out rows cannot tell from the best,
        but gives up at most 0.5% of the empty model's deviance. It also distrusts a refit's narrow
        lead over w.
    cv : int, splitter or iterable, optional
        The folds, all of which are used. By default there are 5, and the search uses only as many
        as settle its choice. A number of folds are shuffled and stratified, and keep each of the
        `groups` whole. A splitter is used as it is.
    n_jobs : int, optional
        The number of folds to run at once, through joblib. The default is one.
    progress : bool, default False
        Whether to show a progress bar over the folds.
    regularizer : regularizer, optional
        R, which may be any of sr3nb's regularizers. The default is ``L1()``.
    C : matrix or operator, optional
        R acts on ``C x``. The default is the identity. This is not `LogisticRegression`'s C.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is not penalised.
    standardize : bool or "auto", default "auto"
        Whether to scale the columns to unit variance for the fit; `coef_` is still in the units of
        X. "auto" scales measurements, but not indicators or sparse columns that share a unit. It
        is False if `alphas` or `kappas` are listed, or another argument speaks of X's units.
    refit : bool, float, "auto", "subset" or "dense", default "auto"
        What `coef_` holds; see `SR3Classifier`. "auto" lets the `rule` choose among w, its refit,
        three blends of them, and the subset. "dense" takes the least deviance of x.
    linear_solver : {"auto", "cholesky", "cg"}, default "auto"
        How the solver's linear systems are solved, as in `sr3nb.Problem`.
    tol : float, default 1e-6
        The bound on the relative residual at which a solve stops, as in `sr3nb.solve`.
    max_iter : int, default 20000
        The most steps in one solve.
    n_threads : int, optional
        The most threads for one solve. By default, the cores that the process may use.
    search_tol : float, optional
        The tolerance of the folds' solves. By default it is the larger of `tol` and 3e-3, but a
        `tol` below 1e-6 holds for every solve.
    multi_class : {"multinomial", "ovr"}, default "multinomial"
        Whether more than two classes are fitted all together, or each against the rest.
    class_weight : "balanced" or dict, optional
        Multiplies the weight of each class's rows. "balanced" gives all classes the same total.
        It weighs the held-out deviance too, but not a `scoring`.
    positive : bool, default False
        Whether to keep the coefficients from being negative.
    eps : float, optional
        The depth of the grid of alphas: by default 1e-4.
    scoring : str or callable, optional
        A scorer of scikit-learn's to choose by, in place of the held-out loss. The rule "capped"
        then gives up at most 0.5% of the gain over the empty model.
    random_state : int or RandomState, optional
        The seed with which the folds are shuffled. The default is a fixed seed.
    verbose : bool or int, default False
        Whether to print each fold's best error, and the choice, to standard error.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient. Beside a factor,
        numeric columns are scaled to unit variance for the fit, and `coef_` is in their own units.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    alpha_ : float
        The chosen alpha.
    kappa_ : float or dict
        The chosen kappa. For a table with factors, `L1` and ``refit="dense"``, each term has its
        own, unless `kappas` is given. It is the noise's variance over that of the term's effects,
        for each unit of sample weight.
    refit_ : bool, float or str
        The value of `refit` to which `coef_` belongs.
    standardize_ : bool or "auto"
        The `standardize` with which an estimator at `alpha_` repeats this fit.
    kappas_ : ndarray, shape (n_kappas,)
        The kappas that were tried. If each term has its own, they are the one row of a matrix.
    alphas_ : ndarray, shape (n_kappas, n_alphas)
        The grid of alphas for each kappa.
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out mean deviance, which is twice the log loss, or minus the score; NaN at the
        points that the search passed over. See `SR3RegressorCV` for which fit they belong to.
    classes_ : ndarray, shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray, shape (1, n_features) or (n_classes, n_features)
        The coefficients. With two classes there is one row, for the log-odds of the second.
    intercept_ : ndarray, shape (1,) or (n_classes,)
        The intercept of each row of `coef_`.
    x_, w_ : ndarray
        The solution of the relaxed problem, laid out as `coef_`. x is in the units of X, and so is
        w if there is no C.
    n_iter_ : int
        The number of steps in the solve that gave `x_` and `w_`.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`. For a table with factors, `coef_` has an entry for each
        column of its encoding, and not for each feature.
    n_features_in_ : int
        The number of features that `fit` saw.
    feature_names_in_ : ndarray of str
        The features' names, if X was a table whose column names are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.estimators import SR3ClassifierCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 5))
    >>> y = np.where(3 * X[:, 0] - 3 * X[:, 3] + rng.logistic(size=200) > 0, "yes", "no")
    >>> model = SR3ClassifierCV(rule="1se").fit(X, y)
    >>> np.flatnonzero(model.coef_).tolist()
    [0, 3]
    >>> model.predict_proba([[1, 0, 0, -1, 0]]).round(1).tolist()
    [[0.0, 1.0]]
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
        standardize: bool | str = "auto",
        refit: bool | float | str = "auto",
        linear_solver: str = "auto",
        tol: float = 1e-6,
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
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.alphas = alphas
        self.kappas = kappas
        self.rule = rule
        self.cv = cv
        self.n_jobs = n_jobs
        self.progress = progress
        self.regularizer = regularizer
        self.C = C
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.linear_solver = linear_solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.search_tol = search_tol
        self.multi_class = multi_class
        self.class_weight = class_weight
        self.positive = positive
        self.eps = eps
        self.scoring = scoring
        self.random_state = random_state
        self.verbose = verbose
        self.categorical = categorical
        self.interactions = interactions
