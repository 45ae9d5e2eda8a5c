/** A request through a proxy, which Node's fetch cannot make. */
import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { isIP, type Socket } from 'node:net';
import { Readable } from 'node:stream';
import { connect } from 'node:tls';

export interface Request {
  method: string;
  headers: Record<string, string>;
  signal: AbortSignal;
}

function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '');
}

function askProxy(proxy: URL, path: string, { method, headers, signal }: Request): http.ClientRequest {
  const user = `${decodeURIComponent(proxy.username)}:${decodeURIComponent(proxy.password)}`;
  const login = proxy.username === '' ? {} : { 'proxy-authorization': `Basic ${Buffer.from(user).toString('base64')}` };
  const host = hostOf(proxy);
  const options = { host, port: proxy.port, path, method, signal, headers: { ...headers, ...login }, agent: false };
  return proxy.protocol === 'https:'
    ? https.request({ ...options, servername: isIP(host) ? '' : host })
    : http.request(options);
}

/** The proxy learns the host's name, and neither the path nor the token. */
async function askThroughTunnel(proxy: URL, url: URL, request: Request): Promise<http.ClientRequest> {
  const authority = `${url.hostname}:${url.port || 443}`;
  const tunnel = askProxy(proxy, authority, {
    method: 'CONNECT',
    headers: { host: authority },
    signal: request.signal,
  });
  const [{ statusCode }, socket] = (await once(tunnel.end(), 'connect')) as [http.IncomingMessage, Socket];
  if (statusCode !== 200) {
    socket.destroy();
    throw new Error(`the proxy answered HTTP ${statusCode}`);
  }
  const host = hostOf(url);
  const createConnection = (): Socket => connect({ socket, host, servername: isIP(host) ? '' : host });
  return https.request(url, { ...request, createConnection });
}

/** As fetch, without following redirects. */
export async function fetchThrough(proxy: URL, url: URL, given: Request): Promise<Response> {
  const request = { ...given, headers: { ...given.headers, host: url.host } };
  const sent =
    url.protocol === 'https:' ? await askThroughTunnel(proxy, url, request) : askProxy(proxy, url.href, request);
  // Once there is a reply, its body reports a fault.
  sent.on('error', () => {});
  const [reply] = (await once(sent.end(), 'response')) as [http.IncomingMessage];
  const status = reply.statusCode as number;
  const hasBody = status === 200 || status === 206;
  if (!hasBody) reply.destroy();
  return new Response(hasBody ? (Readable.toWeb(reply) as ReadableStream) : null, {
    status,
    headers: Object.entries(reply.headers).map(([name, value]) => [name, String(value)] as [string, string]),
  });
}
