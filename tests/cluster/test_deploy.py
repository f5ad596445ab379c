"""The files in deploy/, against the schemas of Kubernetes and the operator, and our commands."""

import os
import subprocess
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml

import hydrodask
from hydrodask.cli.app import app
from hydrodask.cluster.options import checked_options

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
RESOURCES = [
    resource
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    if path.name != "kustomization.yaml"
    for resource in yaml.safe_load_all(path.read_text())
]
BY_KIND = {resource["kind"]: resource for resource in RESOURCES}
PODS = [
    BY_KIND["Job"]["spec"]["template"]["spec"],
    *(BY_KIND["DaskCluster"]["spec"][role]["spec"] for role in ("scheduler", "worker")),
]


def closed(schema):
    """Kubernetes drops a misspelt key in silence. Here it is to fail."""
    schema = dict(schema)
    if schema.pop("format", None) == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        schema["type"] = ["integer", "string"]
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    if "properties" in schema:
        schema["properties"] = {key: closed(part) for key, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    return schema


def validate(resource):
    group, _, version = resource["apiVersion"].rpartition("/")
    if group != "kubernetes.dask.org":
        kubernetes_validate.validate(resource, "1.31", strict=True)
        return
    path = distribution("dask-kubernetes").locate_file(f"{CRDS}/{resource['kind'].lower()}.yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    versions = {v["name"]: v for v in yaml.load(path.read_text(), loader)["spec"]["versions"]}
    schema = versions[version]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft7Validator(closed(schema)).validate(resource["spec"])


def parse(arguments):
    """Parse a command line as hydrodask would, without running it."""
    name, *rest = arguments
    return typer.main.get_command(app).commands[name].make_context(name, rest).params


@pytest.mark.parametrize("resource", RESOURCES, ids=lambda resource: resource["kind"])
def test_manifests_match_their_schemas_and_a_misspelling_would_not(resource):
    validate(resource)
    with pytest.raises(jsonschema.ValidationError):
        validate({**resource, "spec": {**resource.get("spec", {}), "replcias": 2}})


def test_the_kustomization_lists_everything_but_the_job():
    listed = yaml.safe_load((DEPLOY / "kubernetes" / "kustomization.yaml").read_text())["resources"]
    present = {path.name for path in (DEPLOY / "kubernetes").iterdir()}
    assert present - set(listed) == {"kustomization.yaml", "job.yaml"}
    assert set(listed) <= present


@pytest.mark.parametrize("pod", PODS)
def test_pods_are_unprivileged_limited_and_of_this_release(pod):
    (container,) = pod["containers"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert not container["securityContext"]["allowPrivilegeEscalation"]
    assert set(container["resources"]["limits"]) == {"cpu", "memory"}
    assert container["image"] == f"hydrodask:{hydrodask.__version__}"
    assert {m["name"] for m in container["volumeMounts"]} == {v["name"] for v in pod["volumes"]}


def test_no_service_is_public():
    assert BY_KIND["DaskCluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert not {"Service", "Ingress"} & set(BY_KIND)
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    assert [port for one in services for port in one.get("ports", ())] == ["127.0.0.1:8787:8787"]


def test_the_job_is_a_valid_command_aimed_at_the_operators_service():
    from dask_kubernetes.constants import SCHEDULER_NAME_TEMPLATE

    assert parse(PODS[0]["containers"][0]["args"][1:])["out"]
    table = tomllib.loads(BY_KIND["ConfigMap"]["data"]["learn.toml"])["cluster"]
    host = SCHEDULER_NAME_TEMPLATE.format(cluster_name=BY_KIND["DaskCluster"]["metadata"]["name"])
    assert checked_options(table)["scheduler"] == f"tcp://{host}:8786"


def test_the_image_installs_extras_that_exist_and_drops_root():
    text = (DEPLOY / "Dockerfile").read_text()
    extras = text.partition("/source[")[2].partition("]")[0].split(",")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(extras) <= set(project["optional-dependencies"])
    assert "\nUSER 1000" in text.rpartition("\nFROM ")[2]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("learn", {"scheduler": "slurm"}),
        ("learn-mpi", {"scheduler": "mpi", "memory": "4096MiB"}),
        ("simulate", {"launcher": "srun", "ranks": 16}),
    ],
)
def test_slurm_scripts_give_valid_commands(tmp_path, script, expected):
    for name, body in {"hydrodask": 'printf "%s\\n" "$@"', "srun": 'exec "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_NTASKS": "16", "SLURM_MEM_PER_CPU": "4096"}
    printed = subprocess.check_output(
        ["bash", DEPLOY / "slurm" / f"{script}.sbatch", "my input", "--out", "run"],
        env={**job, "PATH": f"{tmp_path}:{os.environ['PATH']}"},
        cwd=tmp_path,
        text=True,
    )
    assert expected.items() <= parse(printed.splitlines()).items()
    assert not list(tmp_path.glob(".tls-*"))
