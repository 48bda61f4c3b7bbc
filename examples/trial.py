"""What does a diet change?

In a trial, 36 people ate either more fibre or more fermented food (Wastyk et al. 2021). Each person is
compared with their own baseline, and then the two arms with each other. The picture follows the clearest
taxon over the visits. TORCHLC_DATA must name a folder with diet-trial/.
"""

import os
from pathlib import Path

from scoring import flags, save

import torchlc

given = flags(__doc__)
file = Path(os.environ["TORCHLC_DATA"], "diet-trial/phyloseq_obj_PilotStudy_tree_redo_fwdONLY.rds")
table = torchlc.io.read_table(file)
sheet = torchlc.io.read_metadata(file)

# The first two visits are the baseline. Up to the seventh, people kept to their diet.
visit = sheet["Timepoint"].astype(int)
kept = sheet.index[visit <= 7]
phase = (visit[kept] > 2).map({False: "before", True: "after"})

found = torchlc.associations(
    table.loc[kept], sheet.loc[kept, "Group"], groups=sheet.loc[kept, "Participant"], time=phase
)
print(found)
save(torchlc.plot.change(found).figure, given, "trial")
