import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Script } from 'node:vm';
import { entryPoint } from '../entry-point.js';
import type * as Program from './program/index.js';

type Wrapper = (module: object, require: NodeJS.Require, filename: string) => void;

const PATH = entryPoint('program');
/** The build makes it. Compiling the bundle anew would take longer than all the rest of `info`. */
export const CODE_CACHE = `${PATH}.${process.version}-${process.arch}.cache`;

export function loadProgram(): typeof Program & { script: Script } {
  let cachedData: Buffer | undefined;
  try {
    cachedData = readFileSync(CODE_CACHE);
  } catch {
    // It was built with another Node.
  }
  const script = new Script(readFileSync(PATH, 'latin1'), { filename: PATH, cachedData });
  const module = { exports: {} as typeof Program };
  (script.runInThisContext() as Wrapper)(module, createRequire(PATH), PATH);
  return { ...module.exports, script };
}
