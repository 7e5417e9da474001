import pytest


@pytest.fixture
def merge(hosted):
    """Commits all that is there to main. What is written afterwards is the branch's."""
    hosted.git("init", "-qb", "main")
    hosted.write(".gitignore", "__pycache__/\n.env\n")

    def commit():
        hosted.git("add", "-A")
        hosted.git("commit", "-qm", "merged", "--allow-empty")

    return commit
