import pickle

import torch

from qttcompile.tt.apply.fixed import FixedOperator


def test_only_real_tensors_are_kept_and_none_is_pickled():
    operator = FixedOperator([None])
    assert operator.derived("key", lambda: torch.empty(1, device="meta")).is_meta
    with torch.inference_mode():
        kept = operator.derived("key", torch.ones, 1)
    assert operator.derived("key", torch.zeros, 1) is kept and not kept.is_inference()
    assert pickle.loads(pickle.dumps(operator)).derived("key", torch.zeros, 1) == 0
