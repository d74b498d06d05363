#!/usr/bin/env bash
# A standalone Flink cluster for beamjoin on one machine, without Docker: a JobManager, TaskManagers and Beam's
# job server, each a process of its own on loopback. It needs a JDK 17, Maven and Python.
#
#   cluster.sh install [PACKAGE...]   fetch Flink and Beam, build beamjoin's wheel, and install it for the workers
#   cluster.sh run COMMAND...         start the cluster, run the command, and stop the cluster whatever happens
#
# COMMAND finds the workers' Python and beamjoin first on its PATH, and the Beam options for this cluster in
# $FLINK_OPTIONS. For a cluster that stays up, run a shell:
#
#   cluster.sh run bash
#   beamjoin join docs.jsonl --threshold 0.8 -o pairs.csv $FLINK_OPTIONS
set -euo pipefail

BEAM_VERSION=${BEAM_VERSION:-2.77.0} # of both the Python SDK and the runner's jars, which must agree
FLINK_VERSION=${FLINK_VERSION:-1.20.5}
TASK_MANAGERS=${TASK_MANAGERS:-2}
# The memory of one TaskManager. It need not grow with the input: big arrays wait in files, not in Flink.
HEAP_MB=${HEAP_MB:-2048}         # what comes from Python
OFF_HEAP_MB=${OFF_HEAP_MB:-1024} # what is on its way to Python
MANAGED_MB=${MANAGED_MB:-512}    # sorts the shuffle, and spills what does not fit
NETWORK_MB=${NETWORK_MB:-128}
WORKER_IDLE_SECONDS=${WORKER_IDLE_SECONDS:-10} # how long a Python worker waits for the next step of its job
# Java only passes references on, so its optimising compiler and its parallel collector would just take Python's cores.
JAVA_OPTIONS=${JAVA_OPTIONS--XX:TieredStopAtLevel=1 -XX:+UseSerialGC}
REST_PORT=${REST_PORT:-8081}
RPC_PORT=${RPC_PORT:-6123}
JOB_PORT=${JOB_PORT:-8099}

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
checkout=$(realpath "${BEAMJOIN_SOURCE:-$here/../..}")
home=$(realpath -m "${CLUSTER_HOME:-$checkout/.cache/flink}")
flink=$home/flink-$FLINK_VERSION
beam=$home/beam-$BEAM_VERSION
venv=$home/venv
logs=$home/logs

fetch_flink() {
    [[ -d $flink ]] && return
    # PyFlink's companion package is Flink's distribution under another name.
    "$venv/bin/pip" download --quiet --no-deps --dest "$flink.part" "apache-flink-libraries==$FLINK_VERSION"
    tar -xzf "$flink.part"/*.tar.gz -C "$flink.part" --strip-components=2 --wildcards '*/lib/flink-dist-*' '*/lib/log4j-*'
    mv "$flink.part/lib" "$flink"
    rm -r "$flink.part"
}

fetch_beam() {
    [[ -d $beam ]] && return
    mvn --batch-mode --quiet --file "$here/pom.xml" dependency:copy-dependencies \
        -Dbeam.version="$BEAM_VERSION" -DincludeScope=runtime -DoutputDirectory="$beam.part" \
        -DmarkersDirectory="$beam.part"
    mv "$beam.part" "$beam"
}

install() {
    [[ -x $venv/bin/pip ]] || "${PYTHON:-python3}" -m venv "$venv"
    export PIP_DISABLE_PIP_VERSION_CHECK=1
    trap wait EXIT # if one step fails, leave none running behind the prompt
    rm -rf "$home/wheel"
    fetch_flink &
    local flink_download=$!
    fetch_beam &
    local beam_download=$!
    "$venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$home/wheel" "$checkout" &
    local build=$!
    "$venv/bin/pip" install --quiet "apache-beam==$BEAM_VERSION" "$@"
    wait "$build"
    # A rebuilt wheel keeps its version number, which pip would take for "already installed".
    "$venv/bin/pip" uninstall --quiet --yes beamjoin 2>/dev/null
    "$venv/bin/pip" install --quiet "$home"/wheel/*.whl
    wait "$flink_download"
    wait "$beam_download"
    javac -proc:none -cp "$beam/*" -d "$home/classes" "$here/JobServer.java"
}

# start NAME JAVA_ARGUMENT...: in a process group of its own, so that stop() also reaches a TaskManager's workers.
start() {
    local name=$1
    shift
    set -m
    # A full heap ends the process. Otherwise it may end only one of Beam's threads, and the job then waits for ever.
    # shellcheck disable=SC2086
    java -XX:+ExitOnOutOfMemoryError -cp "$flink/*:$beam/*:$home/classes" \
        -Dlog4j.configurationFile="$here/log4j.properties" \
        -Djava.io.tmpdir="$scratch" -Djava.net.preferIPv4Stack=true \
        --add-opens=java.base/{java.lang,java.net,java.io,java.nio,sun.nio.ch,java.util}=ALL-UNNAMED \
        --add-opens=java.base/java.util.concurrent{,.atomic,.locks}=ALL-UNNAMED \
        $JAVA_OPTIONS "$@" </dev/null >"$logs/$name.log" 2>&1 &
    set +m
    groups+=($!)
    echo $! >"$logs/$name.pid"
    disown
}

stop() {
    for group in "${groups[@]}"; do
        kill -KILL -- "-$group" 2>/dev/null || true
    done
    rm -rf "$scratch" "$logs"/*.pid
}

is_ready() {
    [[ $(grep -ls "Successful registration at resource manager" "$logs"/taskmanager-*.log | wc -l) == "$TASK_MANAGERS" ]] &&
        grep -qs "JobService started" "$logs/jobserver.log"
}

fail() {
    echo "cluster.sh: $*" >&2
    exit 1
}

run() {
    [[ -d $home/classes ]] || fail "nothing is installed in $home; run 'cluster.sh install' first"
    rm -rf "$logs"
    mkdir -p "$logs"
    groups=()
    scratch=$(mktemp -d) # jobs store their arrays here, and Flink spills: TMPDIR chooses the disk
    trap stop EXIT
    trap 'exit 1' INT TERM HUP
    export PATH=$venv/bin:$PATH

    local common=(--configDir "$here" -D rest.port="$REST_PORT" -D jobmanager.rpc.port="$RPC_PORT")
    # Beam keeps a dead worker for as long as an idle one, and would hand it to a job that restarted any sooner.
    start jobmanager -Xmx512m org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint "${common[@]}" \
        -D restart-strategy.fixed-delay.delay="$((WORKER_IDLE_SECONDS + 2))s"
    # Flink's own start scripts derive these sizes from taskmanager.memory.process.size.
    local memory=(-D taskmanager.cpu.cores=1)
    for size in framework.heap.size=64 task.heap.size=$((HEAP_MB - 64)) managed.size="$MANAGED_MB" \
        network.{min,max}="$NETWORK_MB" framework.off-heap.size=128 task.off-heap.size="$OFF_HEAP_MB" \
        jvm-metaspace.size=256 jvm-overhead.{min,max}=192; do
        memory+=(-D "taskmanager.memory.${size}m")
    done
    for number in $(seq "$TASK_MANAGERS"); do
        start "taskmanager-$number" "-Xmx${HEAP_MB}m" "-XX:MaxDirectMemorySize=$((NETWORK_MB + OFF_HEAP_MB + 128))m" \
            org.apache.flink.runtime.taskexecutor.TaskManagerRunner "${common[@]}" "${memory[@]}"
    done
    mkdir "$scratch/jobs"
    echo "parallelism.default: $TASK_MANAGERS" >"$scratch/config.yaml" # for pipelines that choose no tasks of their own
    start jobserver -Xmx512m JobServer --flink-conf-dir "$scratch" --flink-master "127.0.0.1:$REST_PORT" --job-host 127.0.0.1 \
        --job-port "$JOB_PORT" --artifact-port 0 --expansion-port -1 --artifacts-dir "$scratch/artifacts"

    local deadline=$((SECONDS + 180))
    until is_ready; do
        for group in "${groups[@]}"; do
            kill -0 "$group" 2>/dev/null || fail "a process ended while starting (is its port taken?); see $logs"
        done
        ((SECONDS < deadline)) || fail "the cluster did not start; see $logs"
        sleep 0.2
    done

    # Without the cache, Beam starts a new Python worker for nearly every step of a job.
    # BATCH_FORCED keeps every step's output on disk, so that there may be more tasks than slots.
    export FLINK_OPTIONS="--runner=PortableRunner --job_endpoint=127.0.0.1:$JOB_PORT --num_workers=$TASK_MANAGERS \
--temp_location=$scratch/jobs --execution_mode_for_batch=BATCH_FORCED \
--environment_type=PROCESS --environment_options=process_command=$here/worker.py --environment_cache_millis=${WORKER_IDLE_SECONDS}000"
    export FLINK_URL=http://127.0.0.1:$REST_PORT FLINK_LOGS=$logs
    "$@"
}

case ${1:-} in
install | run) "$@" ;;
*) fail "usage: cluster.sh install [PACKAGE...] | cluster.sh run COMMAND..." ;;
esac
