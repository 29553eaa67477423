from .sources import continuous as continuous
