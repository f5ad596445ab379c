#!/bin/sh
# Install the Debian or Ubuntu packages that the tests use. Where that cannot be done, the tests
# that need them skip; in CI they fail. NO_SYSTEM_PACKAGES=1 leaves the system alone.
set -u

wanted="build-essential libopenmpi-dev openmpi-bin libfftw3-dev libfftw3-mpi-dev iproute2 chromium"
wanted="$wanted texlive-latex-base"
# Slurm's packages enable services, which nobody wants on a workstation.
if [ -n "${CI:-}" ] || [ "$(id -u)" = 0 ]; then
    wanted="$wanted slurmctld slurmd slurm-client munge"
fi

give_up() {
    echo "Not installing system packages: $1."
    echo "Tests that need MPI, FFTW, Chromium, LaTeX or Slurm will skip if those are absent."
    exit 0
}

[ -z "${NO_SYSTEM_PACKAGES:-}" ] || give_up "NO_SYSTEM_PACKAGES is set"
command -v apt-get >/dev/null || give_up "this system has no apt-get"

absent=""
for package in $wanted; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q "ok installed" ||
        absent="$absent $package"
done
[ -n "$absent" ] || exit 0

as_root=""
if [ "$(id -u)" != 0 ]; then
    sudo -n true 2>/dev/null || give_up "that needs root. Run: sudo apt-get install$absent"
    as_root="sudo -n"
fi

echo "Installing system packages with apt-get:$absent"
$as_root apt-get update -qq || give_up "apt-get update failed"
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $absent \
    >/dev/null || give_up "apt-get install failed"
