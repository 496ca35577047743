import numpy as np

import jaxteg
from jaxteg.analysis.general_nets import deadlock
from jaxteg.analysis.general_nets.event_net import event_net
from scripts.references.shops import job_shop
from tests.algorithm1 import random_net


def rules_of(model):
    return deadlock._UntimedNet(event_net(model), {})


def test_the_quick_proof_never_contradicts_the_integer_programme():
    rules = [rules_of(jaxteg.load(random_net(np.random.default_rng(seed)))) for seed in range(60)]
    verdicts = [(deadlock._Probe(net).rules_out_a_deadlock(), deadlock._propose(net) is None) for net in rules]
    assert (True, False) not in verdicts and {(True, True), (False, False)} <= set(verdicts)


def test_it_settles_a_shop_whose_machines_are_always_given_back():
    assert deadlock._Probe(rules_of(job_shop(10, 15).model())).rules_out_a_deadlock()
