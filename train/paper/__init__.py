"""The experiments of Lacotte and Pilanci. From `train/`, run one as `python -m paper.NAME`."""
