"""Large models stay sparse, learners reach 100,000 states, and larger ones are refused."""

import contextlib
import tracemalloc

import gymnasium
import mdptoolbox.example
import numpy as np
import pytest
from scipy import sparse
from support import watch

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, random_mdp, run

LIMIT = 100_000


@contextlib.contextmanager
def at_most(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def iterated(P, R, gamma, n_sweeps):
    """Run value iteration on a sparse matrix with a row for each pair."""
    q = R
    for _ in range(n_sweeps):
        q = R + gamma * (P @ q.max(1)).reshape(R.shape)
    return q


def assert_covers(bounds, truth):
    assert (bounds.low <= truth + 1e-9).all() and (truth - 1e-9 <= bounds.high).all()


@pytest.mark.slow
def test_icu_sepsis_is_loaded_solved_and_sampled():
    pytest.importorskip("icu_sepsis")
    dynamics = gymnasium.make("Sepsis/ICU-Sepsis-v2").unwrapped.dynamics
    P, final = dynamics["tx_mat"], np.arange(716) >= 713
    allowed = dynamics["admissible_actions"]
    options = {"terminated": final, "start": dynamics["d_0"], "available": allowed}
    mdp = MDP(P, dynamics["r_mat"], 1, bernoulli=False, **options)
    assert mdp.available.sum() == sum(map(len, allowed)) == 2313

    R = np.where(mdp.available, np.einsum("sax,sax->sa", P, dynamics["r_mat"]), -np.inf)
    R[final] = 0
    onward = sparse.csr_array((P * ~final * ~final[:, None, None]).reshape(-1, 716))
    truth = iterated(onward, R, 1, 500).max(1)
    plan = policy_iteration(mdp)
    np.testing.assert_allclose(plan.values, truth, atol=1e-7)
    assert dynamics["d_0"] @ plan.values == pytest.approx(0.875, abs=0.005)

    told = {"objective": "start", "epsilon": 0.01, "return_range": (0, 1)}
    result = run(mdp, rule="bernstein", max_steps=30_000, seed=0, **told)
    assert result.steps == 30_000 and not result.visits[~mdp.available].any()
    assert_covers(result.value_bounds, truth)
    assert_covers(result.evaluate(), evaluate_policy(mdp, result.policy))


@pytest.mark.slow
def test_a_sparse_forest_stays_sparse():
    layers, R = mdptoolbox.example.forest(5000, is_sparse=True)
    P = sparse.vstack(layers, "csr")[np.arange(10_000).reshape(2, -1).T.ravel()]
    truth = iterated(P, R, 0.9, 300)
    run(MDP.from_mdptoolbox(*mdptoolbox.example.forest(), 0.9), rule="bernstein", max_steps=100)
    with at_most(150):  # one dense matrix of states takes 200
        mdp = MDP.from_mdptoolbox(layers, R, 0.9)
        plan = policy_iteration(mdp)
        result = run(mdp, rule="bernstein", epsilon=0.1, max_steps=20_000, seed=0)
    np.testing.assert_allclose(plan.q_values, truth, atol=1e-9)
    np.testing.assert_allclose(policy_iteration(MDP(P, R, 0.9, bernoulli=False)).q_values, truth)
    assert result.steps == 20_000 and not result.stopped
    assert_covers(result.q_bounds, truth)
    assert result.value_bounds.low[0] > truth[0].max() / 2
    assert_covers(result.evaluate(), evaluate_policy(mdp, result.policy))


@pytest.mark.slow
def test_a_dense_run_holds_few_copies_of_the_outcomes():
    options = {"update_every": 10**13, "seed": 0, "progress": False}
    run(random_mdp(seed=2), **options)  # so that nothing is compiled below
    base = random_mdp(150, 5, seed=0)
    mdp = MDP(base.P, 0.3 * base.R + [0.5, 0, 0, 0, 0], base.gamma)
    with at_most(110e-6 * base.P.size):
        assert run(mdp, **options).stopped


class Ring(gymnasium.Env):
    """Action 1 pays 1, and action 0 nothing. Either moves one place round. All values are 2."""

    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, size):
        self.observation_space = gymnasium.spaces.Discrete(size)

    def reset(self, *, seed=None, options=None):
        self.state = int(self.observation_space.n) - 5
        return self.state, {}

    def step(self, action):
        self.state = (self.state + 1) % int(self.observation_space.n)
        return self.state, action, False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{"n_states": LIMIT, "n_actions": 2}, {}], ids=str)
def test_a_log_works_at_the_limit_on_states(sizes):
    busy = np.arange(10_000) // 2 % 5
    states, following = np.append(np.arange(LIMIT), busy), np.append(np.arange(LIMIT) % 5, busy)
    actions = np.arange(len(states)) % 2
    result = certify(states, actions, actions, following, gamma=0.5, **sizes)
    assert len(result.table()["state"]) == LIMIT
    assert result.table()["decided"][:6].tolist() == [True] * 5 + [False]
    assert_covers(result.q_bounds, np.array([1, 2]))
    assert (result.value_bounds.low[:5] > 1.8).all()


@pytest.mark.slow
def test_an_agent_works_at_the_limit_on_states(tmp_path):
    agent, state = Agent(LIMIT, 2, 0.5, seed=0), LIMIT - 1
    for _ in range(2000):
        action = agent.act(state)
        agent.observe(state, action, action, state)
    agent.save(tmp_path / "agent.npz")
    result = Agent.load(tmp_path / "agent.npz").result()
    assert result.action(state) == 1 and 1.8 < result.value_bounds.low[state] <= 2


@pytest.mark.slow
def test_a_live_run_works_at_the_limit_on_states():
    result = run(Ring(LIMIT), gamma=0.5, reward_range=(0, 1), rule="bernstein", max_steps=1000)
    assert result.visits.sum(1)[np.arange(-5, 995)].tolist() == [1] * 1000
    assert_covers(result.q_bounds, np.array([1, 2]))
    with pytest.raises(ValueError, match=r"result\.counts.*large"):
        _ = result.counts


@pytest.mark.parametrize("size", [LIMIT + 1, 10 * LIMIT])
def test_too_many_states_are_refused_before_any_table_is_made(size):
    composite = Ring(2)
    composite.observation_space = gymnasium.spaces.MultiDiscrete([size, 1])
    told = {"gamma": 0.5, "reward_range": (0, 1), "rule": "bernstein"}
    for attempt in (
        lambda: Agent(size, 2, 0.5),
        lambda: Agent(states=range(size), n_actions=2, gamma=0.5),
        lambda: certify([0], [0], [0], [0], gamma=0.5, n_states=size),
        lambda: run(Ring(size), **told),
        lambda: run(composite, **told),
    ):
        with at_most(30), pytest.raises(ValueError, match=r"limit.* 100,000(?!,)"):
            attempt()


@pytest.mark.slow
def test_too_many_names_pairs_or_steps_are_refused():
    ids = np.arange(LIMIT + 1)
    with pytest.raises(ValueError, match=r"states.*100,001.*100,000"):
        certify(ids, 0 * ids, 0 * ids, ids, gamma=0.5)
    with pytest.raises(ValueError, match=r"S \* A.*100,000,000"):
        Agent(LIMIT, 1000, 0.5)
    with pytest.raises(ValueError, match=r"horizon.*200,000,000"):
        Agent(LIMIT, 2, 1, horizon=1000)
    with pytest.raises(ValueError, match='rule="bernstein"'):
        Agent(LIMIT, 2, 0.5, rule="paper")


@pytest.mark.slow
def test_the_dense_bounds_wait_until_a_thousand_states_have_enough_samples(monkeypatch):
    dense = watch(monkeypatch, "_SolvedModel")
    following = np.random.default_rng(0).integers(1000, size=(1000, 2, 3))

    def simulate(s, a, rng):
        return following[s, a, rng.integers(3, size=len(s))], rng.random(len(s)) < 0.3 + 0.4 * a

    known = {"states": 1000, "actions": 2, "gamma": 0.95, "reward_range": (0, 1)}
    result = run(simulate, **known, epsilon=0.1, vectorized=True, max_steps=300_000, seed=0)
    proofs = watch(monkeypatch, "_confidence_sets")
    assert "loss bound" in repr(result) and not proofs and not dense


@pytest.mark.slow
def test_many_actions_with_few_legal_ones_take_little_memory():
    S = 300
    state = np.arange(S).repeat(3)
    following = (state + np.tile([1, 2, 3], S)) % S
    legal = np.zeros((S, S), bool)
    legal[state, following] = True
    columns = [np.tile(x, 200) for x in (state, following, following % 3 / 3, following)]
    known = {"gamma": 0.5, "n_states": S, "n_actions": S, "available": legal, "check": False}
    with at_most(150):
        assert certify(*columns, **known)._evidence.proof.bernstein


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_chain_with_short_cycles_is_factorised_if_its_components_come_in_order(
    shuffled, monkeypatch
):
    components = sparse.csgraph.connected_components

    def in_any_order(*arguments, **options):
        n, labels = components(*arguments, **options)
        return n, np.random.default_rng(0).permutation(n)[labels]

    if shuffled:
        monkeypatch.setattr(sparse.csgraph, "connected_components", in_any_order)
    iterations, S, rng = watch(monkeypatch, "_iterate"), 3000, np.random.default_rng(0)
    onward = np.minimum(np.arange(S)[:, None] + rng.integers(-1, 60, (S, 5)), S - 1)
    P = sparse.csr_array((np.full(5 * S, 0.2), (np.arange(S).repeat(5), onward.ravel())), (S, S))
    R = rng.random((S, 1))
    values = policy_iteration(MDP(P, R, 0.999)).values
    np.testing.assert_allclose(R[:, 0] + 0.999 * P @ values, values, rtol=1e-10)
    assert bool(iterations) == shuffled
