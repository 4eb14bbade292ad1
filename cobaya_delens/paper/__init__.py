"""The checks of Pal, Padmanabhan & Pal (arXiv:1309.1827), repeated."""
