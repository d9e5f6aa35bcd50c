import pytest

from hf_integration import attach

from .models import trained, trained_index


@pytest.fixture(params=["sign", "wta"])
def method(request):
    return request.param


@pytest.fixture
def attached():
    """Attach to a shared trained model, and detach when the test ends."""
    handles = []

    def attach_trained(name, method="sign"):
        model, tokenizer = trained(name)
        handles.append(attach(model, tokenizer, index=trained_index(name, method)))
        return model, tokenizer, handles[-1]

    yield attach_trained
    for handle in handles:
        handle.detach()
