"""The bridge to POT."""

# Pickles name it by this path.
from otexact.pot.patch import patch_pot as patch_pot
