import { loadProgram } from './load-program.js';

void loadProgram().daemon();
