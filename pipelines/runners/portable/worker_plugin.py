"""Makes a runner's worker name settings as flags. Beam imports this as the worker starts."""

from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.transforms.text.messages import use_spelling

use_spelling(as_flag)
