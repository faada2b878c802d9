import type { Recogniser } from './signature.js';

export const refs: Recogniser = (probe) =>
  probe.has('\0\0\0ReFS\0') ? { type: 'ReFS' } : undefined;
