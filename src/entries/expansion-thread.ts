import { workerData } from 'node:worker_threads';
import { loadCodecs } from '../disk/codecs.js';
import { ExpansionSlots } from '../disk/expansion-slots.js';
import type { HelperJob } from '../disk/read-ahead.js';

const { memory, codec } = workerData as HelperJob;
// Before it claims a cluster, for which the serving thread might then wait.
loadCodecs([codec]);
new ExpansionSlots(memory).serve();
