import { i32, struct, u16 } from '../struct.js';
import { foreign } from './libc.js';

export const poll = foreign<[Buffer, number, number]>('int poll(void *, unsigned long, int)');
export const POLLFD = struct('le', { descriptor: i32, events: u16, returnedEvents: u16 });
export const POLLIN = 1;
