import { parentPort, workerData } from 'node:worker_threads';
import { httpTransport } from '../sources/http/transport.js';
import { Fetcher } from '../sources/remote/fetching/fetcher.js';
import type { Transport } from '../sources/remote/fetching/transport.js';
import type { Order, SharedMemory } from '../sources/remote/protocol.js';
import { S3Transport } from '../sources/s3/transport.js';

// With DEBUG or NODE_DEBUG, packages trace whole requests, with their secrets. AWS's also warn of
// the versions of Node that they will drop.
process.stderr.write = () => true;

let s3: Promise<Transport> | undefined;
const fetcher = new Fetcher(
  workerData as SharedMemory,
  async ({ origin }) => (origin.startsWith('s3:') ? (s3 ??= S3Transport.load()) : httpTransport),
  () => parentPort?.postMessage(undefined),
);
parentPort?.on('message', (order: Order) => fetcher.take(order));
