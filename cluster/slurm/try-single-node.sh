#!/bin/bash
# Runs pipelines/slurm.toml against a private one-node Slurm that listens on loopback only, and
# stops that Slurm again. Needs root, Debian's slurmctld, slurmd and munge, and dcf[slurm] on PATH.
set -euo pipefail

pipeline=$(realpath "$(dirname "$0")/../../pipelines/slurm.toml")
home=$(mktemp -d)
chmod 755 "$home"
cd "$home"
mkdir state spool
daemons=()
stop() {
    scancel --user=root || true
    for _ in $(seq 30); do [ -z "$(squeue --noheader)" ] && break || sleep 1; done
    kill "${daemons[@]}" || true
    wait
    rm -r "$home"
}

read -r control_port node_port < <(python -c '
import socket
both = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(listener.getsockname()[1] for listener in both))')
node=$(hostname -s)
# With NoInAddrAny the daemons listen on whatever address the host name has.
if ! getent ahostsv4 "$(hostname)" | head -1 | grep -q '^127\.'; then
    echo "The host name must resolve to a loopback address." >&2
    exit 1
fi
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" <<END
ClusterName=dcf
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=$control_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$home/munge.socket
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
END

trap stop EXIT
mungekey --create --keyfile "$home/munge.key"
munged --foreground --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" 2> munged.log &
daemons+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D > slurmd.log 2>&1 &
daemons+=($!)
for _ in $(seq 30); do [ "$(sinfo --noheader --format=%t)" = idle ] && break || sleep 1; done
sinfo

# The pipeline as it is shipped, cut down to this node.
sed -E 's/^(cores|processes) = .*/\1 = 1/; s/^memory = .*/memory = "2GB"/; s/"ib0"/"lo"/' \
    "$pipeline" > one-node.toml
dcf simulate --out trial.zarr --units 512 --times 32
dcf run trial.zarr --out local --donors 4096 --quiet > /dev/null

echo "== Two jobs give the results of a local run, and are cancelled afterwards"
dcf run one-node.toml --workers 2 --block-units 64 &
run=$!
while kill -0 $run 2> /dev/null; do
    ss --listening --tcp --numeric --processes >> listening
    sleep 1
done
wait $run
python -c '
import dcf, xarray
cells = (dcf.open_results(folder).cells for folder in ("results", "local"))
xarray.testing.assert_allclose(*cells, atol=1e-6)'
[ -z "$(squeue --noheader --states=PENDING,RUNNING)" ]

echo "== dcf and Slurm listened on loopback only"
grep -E "pid=$run,|slurm" listening | awk '{print $4}' | sort -u | tee addresses
[ -s addresses ]
[ -z "$(grep -v '^127\.' addresses)" ]

fails_with() {
    { cat one-node.toml; echo "$1"; } > broken.toml
    status=0
    dcf run broken.toml --out broken --workers 1 2> errors || status=$?
    cat errors
    [ $status = 1 ] && grep -q "$2" errors
}
echo "== A job that Slurm refuses, and one that dies at once, are errors"
fails_with 'queue = "nowhere"' "Slurm refuses the job"
fails_with 'python = "/bin/false"' "have all ended"
echo "== All passed"
