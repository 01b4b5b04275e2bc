import pickle
from typing import ClassVar

import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.compose import make_column_selector as selector
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, VotingRegressor
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeClassifier,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder

import pstrat
import worlds
from tests.support import assert_same, refused
from worlds import FORMULA

WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, 600)
EITHER_ROUTING = pytest.mark.parametrize("routing", [False, True])


def learn(data, outcome_model="auto", formula=FORMULA, rng=1, **options):
    model = pstrat.psmodel(formula, data, **options)
    return model.fit("multiply_robust", outcome_model=outcome_model, folds=2, rng=rng)


def scaled(learner):
    return Pipeline([("scale", StandardScaler()), ("last", learner)])


def binary(data):
    return data.assign(y=data["y"] > data["y"].median())


@EITHER_ROUTING
def test_a_stack_serves_as_all_three_models(data, routing):
    stack = StackingClassifier([("logit", LogisticRegression()), ("bayes", GaussianNB())], cv=2)
    data = binary(data)
    with sklearn.config_context(enable_metadata_routing=routing):
        stacked = learn(data, stack, score_model=stack, propensity=stack, weights=WEIGHTS)
    parametric = learn(data, weights=WEIGHTS)
    assert ((stacked.params - parametric.params).abs() < 2 * parametric.bse).all()


def test_a_stack_is_known_for_a_classifier_before_it_is_fitted(data):
    with refused("is a classifier, but the outcome is not 0 or 1"):
        learn(data, StackingClassifier([("logit", LogisticRegression())]))


@pytest.mark.parametrize(
    "first",
    [
        make_column_transformer((StandardScaler(), ["x2"])),
        make_column_transformer(("passthrough", selector("x2"))),
        FunctionTransformer(lambda table: table[["x2"]]),
        FunctionTransformer(lambda array: array[:, 1:]),
    ],
    ids=["names", "selector", "function of a table", "function of an array"],
)
def test_a_learner_can_select_columns(data, first):
    options = {"formula": "y ~ x1 + x2 | s | z", "score_model": DummyClassifier()}
    selecting = learn(data, make_pipeline(first, LinearRegression()), **options)
    assert_same(
        selecting, learn(data, LinearRegression(), "y ~ x2 | s | z", score_model=DummyClassifier())
    )


@pytest.mark.parametrize("term", ["g", "C(g)", "C(g, Treatment('b'))"])
def test_a_factor_can_be_selected_by_its_own_name(data, term):
    coded = make_column_transformer((OneHotEncoder(drop="first"), ["g"]), remainder="passthrough")
    formula, logit = f"y ~ x1 + {term} | s | z", LogisticRegression(tol=1e-10)
    named = learn(data, formula=formula, score_model=make_pipeline(coded, logit))
    plain = learn(data, formula=formula, score_model=logit)
    assert_same(named, plain, 1e-5)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(named)).score_results.predict(data.head(2)),
        plain.score_results.predict(data.head(2)),
        atol=1e-5,
    )


def test_a_benchmark_can_leave_out_a_column_that_is_named(data):
    logit, named = (
        LogisticRegression(tol=1e-10),
        make_column_transformer(("passthrough", ["x1", "x2"])),
    )
    one, other = (
        learn(data, score_model=learner).sensitivity(eps1=0, scale="difference").benchmarks()
        for learner in (make_pipeline(named, logit), logit)
    )
    np.testing.assert_allclose(one, other, atol=1e-5)


def test_a_name_that_is_no_covariate_is_met_with_those_that_are(data):
    first = make_column_transformer((StandardScaler(), ["age"]))
    with refused("Its columns are 'x1', 'x2'"):
        learn(data, make_pipeline(first, LinearRegression()))


@EITHER_ROUTING
@pytest.mark.parametrize(
    "nested",
    [
        scaled(LinearRegression()),
        scaled(scaled(LinearRegression())),
        GridSearchCV(scaled(LinearRegression()), {"last__copy_X": [True]}, cv=2),
        GridSearchCV(scaled(Ridge()), {"last": [LinearRegression()]}, scoring="r2", cv=2),
        scaled(GridSearchCV(LinearRegression(), {"copy_X": [True]}, cv=2)),
        TransformedTargetRegressor(scaled(LinearRegression()), transformer=StandardScaler()),
        VotingRegressor([("only", scaled(LinearRegression()))]),
    ],
    ids=["pipeline", "nested", "searched", "swapped", "search last", "transformed", "voting"],
)
def test_weights_reach_the_estimator_however_it_is_nested(data, nested, routing):
    if isinstance(nested, VotingRegressor) and sklearn.__version__.startswith("1.4."):
        pytest.skip("its ensembles cannot pass weights to a pipeline")
    with sklearn.config_context(enable_metadata_routing=routing):
        wrapped = learn(data, nested, weights=WEIGHTS)
    assert_same(wrapped, learn(data, LinearRegression(), weights=WEIGHTS))


class Recorder(RegressorMixin, BaseEstimator):
    scored: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        self.mean_ = np.average(y, weights=sample_weight)
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)

    def score(self, x, y, sample_weight=None):
        self.scored.append(sample_weight is not None)
        return 0.0


@EITHER_ROUTING
def test_a_searched_pipeline_is_scored_with_the_weights(data, routing):
    Recorder.scored.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        learn(data, GridSearchCV(scaled(Recorder()), {}, cv=2), weights=WEIGHTS)
    assert set(Recorder.scored) == {True}


@EITHER_ROUTING
def test_a_splitter_by_group_is_given_the_clusters(routing):
    data, search = worlds.clustered(900, 1), GridSearchCV(Ridge(), {}, cv=GroupKFold(2))
    with sklearn.config_context(enable_metadata_routing=routing):
        searched = learn(data, search, groups="cluster")
    assert_same(searched, learn(data, Ridge(), groups="cluster"))


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(Ridge(), {"alpha": [0.1, 1, 3, 9]}, cv=KFold(2, shuffle=True)),
        GridSearchCV(Ridge(), {"alpha": [0.1, 1, 3, 9]}, cv=ShuffleSplit(1)),
        GridSearchCV(scaled(Ridge()), {"last": [RandomForestRegressor(2)]}, cv=2),
    ],
    ids=["shuffled folds", "shuffled split", "forest in a grid"],
)
def test_the_seed_reaches_splitters_and_candidates(data, search):
    before = pickle.dumps(search)
    assert_same(learn(data, search), learn(data, search), 0)
    assert pickle.dumps(search) == before


def test_a_cell_with_one_class_predicts_it(data):
    data = data.assign(y=data["z"])
    assert learn(data, LogisticRegression()).params.to_numpy() == pytest.approx(1)


def test_a_fold_with_one_class_predicts_it(data):
    lone = data.index[(data["z"] == 0) & (data["s"] == 1)][0]
    data = data.assign(s=data["s"].where((data["z"] == 1) | (data.index == lone), 0))
    model = pstrat.psmodel(FORMULA, data, score_model=LogisticRegression())
    assert model.fit_scores(rng=1).scores.loc[lone, "always"] == pytest.approx(0.01)
    with refused(r"one fold holds every usable row of the cell \(\w = 0, \w = 1\)"):
        model.fit("multiply_robust", outcome_model=Ridge())


@pytest.mark.parametrize("option", ["outcome_model", "score_model", "propensity"])
@pytest.mark.parametrize(
    "learner", [RidgeClassifier(), scaled(RidgeClassifier()), GridSearchCV(RidgeClassifier(), {})]
)
def test_labels_are_never_used_as_means(data, option, learner):
    with refused(f"{option}=.* gives no probabilities"):
        learn(binary(data), **{option: learner})


def test_a_clusterer_is_no_outcome_model(data):
    with refused("does not predict an outcome"):
        learn(data, KMeans(2))


@EITHER_ROUTING
@pytest.mark.parametrize(
    "learner", [KNeighborsRegressor(), GridSearchCV(scaled(KNeighborsRegressor()), {}, cv=2)]
)
def test_a_learner_without_weights_is_told_where_they_came_from(data, learner, routing):
    with (
        sklearn.config_context(enable_metadata_routing=routing),
        refused("takes no weights, but the rows of the cell .* by the model's weights=. Use"),
    ):
        learn(data, learner, weights=WEIGHTS)


def test_weights_that_the_user_never_gave_are_traced_to_the_propensity(data):
    with refused("score_model=KNeighborsClassifier.. takes no .* by the inverse of the propensity"):
        learn(data, score_model=KNeighborsClassifier(), propensity="age")


class Broken(DummyRegressor):
    def fit(self, x, y):
        raise ZeroDivisionError("no luck")


class Lost(DummyRegressor):
    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Broken(), r"could not be fitted to \d+ training rows of the cell .*ZeroDivisionError"),
        (KNeighborsRegressor(500), "could not predict after it was fitted to the cell"),
        (Lost(), "predicted NaN or infinity after it was fitted to the cell"),
    ],
)
def test_a_failure_names_the_model_and_the_cell(data, learner, message):
    with refused(rf"outcome_model={type(learner).__name__}\(\) {message}"):
        learn(data, learner)


class Watched(GroupKFold):
    """Records whether the groups that it is given are those of its rows, whose x2 is the group."""

    seen: ClassVar[list] = []

    def split(self, x, y=None, groups=None):
        self.seen.append(
            len(set(zip(np.asarray(x)[:, 1], groups, strict=True))) == len(set(groups))
        )
        return super().split(x, y, groups)


def tuned(cv):
    return LogisticRegressionCV(Cs=2, cv=cv, scoring="neg_log_loss")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    "build",
    [
        tuned,
        lambda cv: scaled(tuned(cv)),
        lambda cv: CalibratedClassifierCV(GaussianNB(), cv=cv),
        lambda cv: StackingClassifier([("bayes", GaussianNB())], tuned(cv), cv=cv),
        lambda cv: GridSearchCV(CalibratedClassifierCV(GaussianNB(), cv=cv), {}, cv=cv),
    ],
    ids=["tuned", "pipeline", "calibrated", "stack", "nested"],
)
def test_every_splitter_by_group_gets_its_own_rows_clusters(data, build, weights):
    Watched.seen.clear()
    data, learner = data.assign(x2=data["age"]), build(Watched(2))
    model = pstrat.psmodel(FORMULA, data, groups="age", weights=weights, score_model=learner)
    model.fit_scores(folds=2, rng=1)
    assert set(Watched.seen) == {True}


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("last", [Ridge(), LogisticRegression()])
def test_the_seed_reaches_a_target_encoder(data, last):
    data = data if isinstance(last, Ridge) else binary(data)
    learner, formula = make_pipeline(TargetEncoder(cv=2), last), "y ~ age + g | s | z"
    assert_same(learn(data, learner, formula), learn(data, learner, formula), 0)
