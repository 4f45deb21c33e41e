/** What one host has measured of one replica. */
export interface ReplicaMeasurement {
  /** A moving average of the time that a read takes. A replica not yet tried is taken to be as fast as the best. */
  latencyMs: number;
  /** Reads under way. */
  inFlight: number;
}

export interface ReplicaState extends ReplicaMeasurement {
  location: string;
}

/** Decides how reads are spread over the replicas of a repository. */
export interface ReplicaPolicy {
  /** Exchange measurements with other hosts through the shared cache. Without this, `peers` is empty. */
  readonly sharesMeasurements?: boolean;
  /**
   * A weight for each replica; the next read goes to one at random, in proportion. One of weight 0 is used only
   * when the others fail or lag. `peers` has a row for each other host that is reading, in the order of
   * `replicas`, with undefined for a replica that the host does not use.
   */
  weigh(replicas: readonly ReplicaState[], peers: readonly (readonly (ReplicaMeasurement | undefined)[])[]): number[];
}

/** Squared, so that a replica ten times slower gets about one read in a hundred: enough to notice it recover. */
function speed({ latencyMs }: ReplicaMeasurement): number {
  return 1 / Math.max(latencyMs, 0.01) ** 2;
}

function ownWeight(replica: ReplicaMeasurement): number {
  return speed(replica) / (1 + replica.inFlight);
}

const lowestLatency: ReplicaPolicy = { weigh: (replicas) => replicas.map(ownWeight) };

/** A host needs a replica to the degree that its other choices are worse. */
const participatory: ReplicaPolicy = {
  sharesMeasurements: true,
  weigh(replicas, peers) {
    const need = replicas.map(() => 0);
    for (const peer of peers) {
      const speeds = peer.map((measurement) => (measurement ? speed(measurement) : 0));
      const total = speeds.reduce((sum, value) => sum + value, 0);
      if (total > 0) for (const [at, value] of speeds.entries()) need[at] += value / total / peers.length;
    }
    // The floor lets a host keep a replica that others need, if its own alternatives are over ten times slower.
    return replicas.map((replica, at) => ownWeight(replica) * (1.1 - need[at]) ** 2);
  },
};

export const REPLICA_POLICIES = { latency: lowestLatency, participatory } as const;
