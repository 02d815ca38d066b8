"""Models from Gymnasium, pymdptoolbox and QuantEcon, against those packages."""

import threading

import gymnasium as gym
import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from quantecon.markov import DiscreteDP, random_discrete_dp
from scipy import sparse
from support import Space, table_values, true_loss

import mdpnas
from mdpnas import MDP, policy_iteration, run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "live"),
    [
        ("FrozenLake-v1", {}, 11),
        ("FrozenLake8x8-v1", {}, 53),
        ("FrozenLake-v1", {"desc": ["SFH", "FHF", "SFG"], "is_slippery": False}, 5),
        ("CliffWalking-v1", {}, 37),
        ("CliffWalkingSlippery-v1", {}, 37),
        ("Taxi-v4", {}, 400),
        ("Taxi-v4", {"is_rainy": True}, 400),
    ],
)
def test_gymnasium_models_have_the_values_of_their_tables(name, options, live):
    env = gym.make(name, **options)
    mdp = MDP.from_gymnasium(env, 0.95)
    plan = policy_iteration(mdp)
    np.testing.assert_allclose(plan.values, table_values(env, 0.95), atol=1e-8)
    np.testing.assert_allclose(plan.values, table_values(env, 0.95, plan.policy), atol=1e-8)
    assert len(run(mdp, rule="bernstein", epsilon=1, max_steps=0).agent.states) == live
    if name == "Taxi-v4" and not options:
        assert plan.values @ mdp.start == pytest.approx(1.73, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "epsilon"),
    [("FrozenLake-v1", 0.05), ("CliffWalking-v1", 0.5), ("CliffWalkingSlippery-v1", 2)],
)
def test_runs_solve_models_read_from_gymnasium_tables(name, epsilon):
    env = gym.make(name)
    result = run(MDP.from_gymnasium(env, 0.95), rule="bernstein", epsilon=epsilon, seed=0)
    assert result.stopped and true_loss(env, 0.95, result) - 1e-8 <= result.loss_bound <= epsilon


def test_a_gymnasium_next_state_with_two_rewards_keeps_both():
    mdp = MDP.from_gymnasium(gym.make("CliffWalkingSlippery-v1"), 0.95)
    result = run(mdp, rule="bernstein", epsilon=1e-3, navigation="uniform", max_steps=10**6, seed=0)
    # UP from the start slips into the wall (-1) or off the cliff (-100), and is back either way.
    samples, row = result.agent._learner.samples, result.agent.states.tolist().index(36)
    back = samples.take((samples.pair == 4 * row) & (samples.target == row))
    assert result.model.R[36, 0] == pytest.approx(-34, abs=1)
    assert 100 * back.reward == pytest.approx([-100, -1])
    assert back.count / result.visits[36, 0] == pytest.approx([1 / 3, 1 / 3], abs=0.01)


def test_gymnasium_spaces_need_not_start_at_zero():
    class Shifted:
        def __init__(self):
            self.observation_space, self.action_space = Space(2, 10), Space(2, -1)
            stay, leave = [(1.0, 10, 0.1, False), (0.0, 99, 50, False)], [(1.0, 11, 2, True)]
            self.P, self.unwrapped = {s: {-1: stay, 0: leave} for s in (10, 11)}, self

    mdp = MDP.from_gymnasium(Shifted(), 0.9)
    assert policy_iteration(mdp).policy.tolist() == [0, 0] and mdp.reward_range == (0.1, 2)
    assert run(mdp, rule="bernstein", seed=0).policy[0] == 0
    assert run(mdp, rule="bernstein", max_steps=5, seed=0).undecided.tolist() == [10, 11]
    started = run(
        MDP.from_gymnasium(Shifted(), 0.9, start=10), rule="bernstein", max_steps=5, seed=0
    )
    assert started.undecided.tolist() == [10] and started.left_out.tolist() == [11]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), "TransformReward"),
        (lambda: gym.wrappers.NormalizeReward(gym.make("FrozenLake-v1")), "NormalizeReward"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle_passenger"),
        (lambda: gym.make("Blackjack-v1"), "no table"),
    ],
)
def test_a_table_that_is_not_the_environment_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        MDP.from_gymnasium(make(), 0.9)


def as_objects(layers):
    array = np.empty(len(layers), object)
    array[:] = [sparse.csr_matrix(layer) for layer in layers]
    return array


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("pack", [np.array, list, as_objects, lambda x: tuple(as_objects(x))])
@pytest.mark.parametrize("shape", [(4,), (4, 3), (3, 4, 4)])
def test_every_mdptoolbox_layout_is_read(pack, shape):
    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.ones(4), (3, 4)), rng.normal(0, 5, shape)
    peer = mdptoolbox.mdp.PolicyIteration(P, R, 0.9)
    peer.run()
    plan = policy_iteration(MDP.from_mdptoolbox(pack(P), pack(R) if R.ndim == 3 else R, 0.9))
    np.testing.assert_allclose(plan.values, peer.V)
    assert tuple(plan.policy) == peer.policy


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_forest_example_agrees_with_mdptoolbox(is_sparse):
    mdp = MDP.from_mdptoolbox(*mdptoolbox.example.forest(is_sparse=is_sparse), 0.9)
    np.testing.assert_allclose(policy_iteration(mdp).values, [26.244, 29.484, 33.484])
    assert run(mdp, rule="bernstein", seed=0).policy.tolist() == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("form", [{}, {"sa_pair": True}, {"sa_pair": True, "sparse": True}])
def test_every_quantecon_form_is_read(form):
    ddp = random_discrete_dp(8, 3, 0.9, k=3, random_state=0, **form)
    plan, peer = policy_iteration(MDP.from_quantecon(ddp)), ddp.solve("pi")
    np.testing.assert_allclose(plan.values, peer.v)
    np.testing.assert_array_equal(plan.policy, peer.sigma)


def test_unavailable_actions_are_read_in_every_notation():
    """Puterman's two-state example, whose values have a closed form."""
    R, Q = [[5, 10], [-1, -np.inf]], [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]]
    for mdp in [
        MDP.from_quantecon(DiscreteDP(R, Q, 0.95)),
        MDP.from_quantecon(DiscreteDP([5, 10, -1], [*Q[0], Q[1][0]], 0.95, [0, 0, 1], [0, 1, 0])),
        MDP([Q[0], [(0, 1), (0, 0)]], [[5, 10], [-1, 0]], 0.95, bernoulli=False),
    ]:
        plan = policy_iteration(mdp)
        np.testing.assert_allclose(plan.values, [(5 - 5.5 * 0.95) / (0.525 * 0.05), -20])
        assert plan.policy.tolist() == [0, 0] and plan.gaps[1, 1] == np.inf


RIVER = mdpnas.river_swim()


@pytest.mark.parametrize(
    "call", [run, mdpnas.hardness, mdpnas.oracle_allocation, mdpnas.lower_bound]
)
@pytest.mark.parametrize(
    ("mdp", "cause"),
    [
        (MDP(RIVER.P, RIVER.R, 0.9, terminated=[0, 0, 0, 0, 0.5]), "terminate"),
        (MDP(RIVER.P, RIVER.R, 0.9, bernoulli=False), "not Bernoulli"),
        (MDP(np.full((2, 2, 2), 0.5), np.eye(8)[0].reshape(2, 2, 2), 0.9), "next state"),
        (
            MDP(RIVER.P, np.where(RIVER.R == 0.05, -np.inf, RIVER.R), 0.9),
            "0.*unavailable.*state 0",
        ),
    ],
)
def test_the_papers_rule_says_why_it_does_not_apply(call, mdp, cause):
    with pytest.raises(ValueError, match=f'paper.*{cause}.*rule="bernstein"'):
        call(mdp, rule="paper") if call is run else call(mdp)


def altered(base, change):
    """Make an environment whose step passes each reward and flag through `change`."""

    class Altered(base):
        def step(self, action):
            state, reward, terminated, truncated, info = super().step(action)
            return state, *change(reward, terminated), truncated, info

    return Altered()


class Veering(FrozenLakeEnv):
    def step(self, action):
        return super().step(action if self.np_random.random() < 0.9 else (action + 1) % 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: altered(FrozenLakeEnv, lambda r, end: (r - 0.1, end)),
        lambda: gym.wrappers.TimeLimit(altered(FrozenLakeEnv, lambda r, end: (r - 0.1, end)), 9),
        lambda: altered(FrozenLakeEnv, lambda r, end: (10 * r, end)),
        lambda: altered(FrozenLakeEnv, lambda r, end: (r, r > 0)),
        Veering,
    ],
)
def test_an_environment_with_its_own_step_gives_its_table_and_a_warning(make):
    with pytest.warns(UserWarning, match=r"own step.*table.*run\(env"):
        mdp = MDP.from_gymnasium(make(), 0.9)
    np.testing.assert_array_equal(mdp.R, MDP.from_gymnasium(FrozenLakeEnv(), 0.9).R)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_toy_text_environment_or_a_bare_table_draws_no_warning():
    class Inheriting(FrozenLakeEnv):
        pass

    own = altered(FrozenLakeEnv, lambda r, end: (r, end))
    for env in gym.make("FrozenLake-v1"), Inheriting(), own.P:
        values = policy_iteration(MDP.from_gymnasium(env, 0.9)).values
        np.testing.assert_allclose(values, table_values(own, 0.9), atol=1e-8)


def test_a_subclass_that_keeps_to_its_table_is_read_and_left_as_it_was():
    env = altered(FrozenLakeEnv, lambda r, end: (r, end))
    env.reset(seed=0)
    before = env.s, env.np_random.bit_generator.state
    with pytest.warns(UserWarning, match="own step"):
        values = policy_iteration(MDP.from_gymnasium(env, 0.9)).values
    np.testing.assert_allclose(values, table_values(env, 0.9), atol=1e-8)
    assert (env.s, env.np_random.bit_generator.state) == before


def test_an_environment_that_cannot_be_copied_or_stepped_gives_its_table_and_a_warning():
    locked = altered(FrozenLakeEnv, lambda r, end: (r - 0.1, end))
    locked.lock = threading.Lock()  # which cannot be copied
    old = altered(FrozenLakeEnv, lambda r, _: (r - 0.1,))  # four values, as in the old gym
    for env in locked, old:
        with pytest.warns(UserWarning, match=r"own step.*table"):
            mdp = MDP.from_gymnasium(env, 0.9)
        np.testing.assert_array_equal(mdp.R, MDP.from_gymnasium(FrozenLakeEnv(), 0.9).R)


def patched(env):
    step = env.step
    env.step = lambda action: (lambda x, r, *rest: (x, r - 0.1, *rest))(*step(action))
    return env


def test_a_step_that_was_replaced_on_the_instance_is_not_trusted_in_silence():
    with pytest.warns(UserWarning, match=r"own step.*table"):
        MDP.from_gymnasium(patched(FrozenLakeEnv()), 0.9)
    with pytest.raises(ValueError, match=r"wrapped.*table"):
        MDP.from_gymnasium(patched(gym.make("FrozenLake-v1")), 0.9)


def test_a_gymnasium_table_of_plain_numbers_is_refused():
    with pytest.raises(ValueError, match=r"P\[0\]\[0\].*\(probability"):
        MDP.from_gymnasium([[0.5, 0.5]], 0.5)


@pytest.mark.parametrize("n_actions", [3, 4])  # with as many actions as states, too
def test_mdptoolbox_rewards_may_be_a_vector_for_each_action(n_actions):
    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.ones(4), (n_actions, 4)), rng.normal(0, 5, (n_actions, 4))
    peer = mdptoolbox.mdp.PolicyIteration(P, R.T, 0.9)
    peer.run()
    for pack in tuple, list:
        mdp = MDP.from_mdptoolbox(P, pack(R), 0.9)
        np.testing.assert_allclose(policy_iteration(mdp).values, peer.V)


def test_a_ragged_list_of_sparse_matrices_is_named():
    small, huge = sparse.eye_array(3, format="csr"), sparse.eye_array(10**6, format="csr")
    with pytest.raises(ValueError, match=r"P\[1\].*\(1000000, 1000000\).*\(3, 3"):
        MDP.from_mdptoolbox([small, huge], [0, 0, 0], 0.5)
    with pytest.raises(ValueError, match=r"R\[1\].*\(1000000, 1000000\).*\(3, 3"):
        MDP.from_mdptoolbox([small, small], [small, huge], 0.5)


def test_a_masked_mdptoolbox_reward_is_refused():
    with pytest.raises(ValueError, match=r"R\[0, 1\]"):
        MDP.from_mdptoolbox([[[1]], [[1]]], np.ma.array([[0, 1]], mask=[[0, 1]]), 0.5)


@pytest.mark.slow
def test_quantecon_indices_of_one_byte_do_not_overflow():
    actions = np.arange(256).astype(np.uint8)
    ddp = DiscreteDP(1.0 * actions, np.ones((256, 1)), 0.5, 0 * actions, actions)
    assert policy_iteration(MDP.from_quantecon(ddp)).policy.tolist() == [255]


def test_long_rows_still_sum_to_1_as_pymdptoolbox_requires():
    P = mdpnas.random_mdp(1000, 2, seed=0).P
    assert abs(P.sum(2) - 1).max() <= 10 * np.spacing(1.0)
