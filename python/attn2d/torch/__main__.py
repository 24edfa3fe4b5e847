"""torchrun -m attn2d.torch check|probe|time"""

import sys

from attn2d.torch.commands import main

sys.exit(main())
