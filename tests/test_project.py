import shutil

from testdb.project import Project


def test_the_root_is_found_from_any_folder_below_it(project):
    for folder in (".", "migrations", "migrations/versions"):
        assert Project.find(project.root / folder).root == project.root


def test_a_config_above_claims_the_alembic_folder_that_it_names(bare):
    bare.write("backend/alembic.ini", "")
    assert Project.find(bare.root / "backend").root == bare.root / "backend"
    bare.configure(alembic="backend/alembic.ini")
    assert Project.find(bare.root / "backend").root == bare.root


def test_the_identity_owes_nothing_to_the_path(project, tmp_path):
    (project.root / "pyproject.toml").unlink()
    copy = shutil.copytree(project.root, tmp_path / "elsewhere")
    assert Project(copy).identity == Project(project.root).identity


def test_projects_of_one_name_are_told_apart_by_their_remote(make_project):
    remotes = [
        "git@example.com:team/a.git",
        "https://token@example.com/Team/a",
        "git@example.com:team/b",
    ]
    projects = [make_project("app", f"copy{n}") for n in range(3)]
    for project, remote in zip(projects, remotes, strict=True):
        project.git("init", "-q")
        project.git("remote", "add", "origin", remote)
    first, same, other = (Project(project.root).identity for project in projects)
    assert first == same != other
