import numpy as np
import pytest
from examples import bare_result


@pytest.mark.parametrize("gauge", [100, 1e9, 1e300])
def test_a_gauge_wider_than_the_image_is_refused(gauge):
    result = bare_result(np.ones((2, 40, 50)), np.zeros((1, 2, 40, 50)))
    with pytest.raises(ValueError, match="wider than the image, which has 50"):
        result.strain(smoothing=gauge)
